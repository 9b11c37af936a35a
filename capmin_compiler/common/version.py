"""Holds the version number of capminc."""

__version__ = "0.3.0"
