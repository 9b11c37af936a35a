"""Implements the command line: a thin layer over the Python API, and the only code that prints."""
