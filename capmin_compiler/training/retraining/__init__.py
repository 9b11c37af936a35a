"""Implements `retrain`, which adapts a lowered model to its readouts."""
