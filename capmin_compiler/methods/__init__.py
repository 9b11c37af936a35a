"""Readout methods, one a file."""
