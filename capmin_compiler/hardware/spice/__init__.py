"""Running ngspice: an ideal netlist that checks the formulas, and neurons of transistors."""
