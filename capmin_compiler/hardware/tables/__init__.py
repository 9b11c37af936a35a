"""Readers of the files in which users describe hardware: circuits, readouts and spike times."""
