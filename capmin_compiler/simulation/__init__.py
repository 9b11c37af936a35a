"""This package runs a lowered model on samples and on simulated chips, and scores it."""
