"""The steps of a compilation: lower exactly, count levels, set readouts, tune and search."""
