"""`retrain`: adapts a lowered model to its readouts."""
