"""The neuron as SKY130 transistors in ngspice: models, netlist, test bench and fit."""
