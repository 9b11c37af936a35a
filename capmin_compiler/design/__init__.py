"""This package holds a compilation's steps: lower, count levels, set readouts, tune and search."""
