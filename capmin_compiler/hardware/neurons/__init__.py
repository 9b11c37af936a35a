"""The kinds of neuron, one a file with its netlist beside it. Importing a kind registers it."""

from capmin_compiler.hardware.neurons import table, threshold

__all__ = ["table", "threshold"]
