"""Simulates neurons in ngspice, as ideal netlists and as transistors."""
