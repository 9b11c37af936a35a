"""The bit-sliced kernel: a sample is one bit of a vector."""
