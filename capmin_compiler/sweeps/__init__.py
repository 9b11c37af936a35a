"""Sweeps over many designs of one model: their grid, their folder and their report."""
