"""Holds the kinds of neuron, with their netlists and built-in circuits.

Importing a kind registers it.
"""

from pathlib import Path

from capmin_compiler.hardware.neurons import race, readout, table, threshold

__all__ = ["NETLISTS", "race", "readout", "table", "threshold"]

NETLISTS = Path(__file__).parent
"""The folder that holds each kind's default subcircuits."""
