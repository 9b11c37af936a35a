"""The kinds of neuron, each with its netlist beside it. Importing a kind or a rig registers it."""

from capmin_compiler.hardware.neurons import race, table, threshold, threshold_rig

__all__ = ["race", "table", "threshold", "threshold_rig"]
