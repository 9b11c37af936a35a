"""Repeats the CapMin paper's study on five data sets. `python -m benchmarks.paper` runs it."""
