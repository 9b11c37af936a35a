"""Holds the readout methods, one in each file. Importing a method registers it."""

from capmin_compiler.methods import capmin, capmin_v, codesign, exact

__all__ = ["capmin", "capmin_v", "codesign", "exact"]
