"""Implements `train`, which trains one of the paper's networks from random weights."""
