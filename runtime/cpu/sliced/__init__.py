"""The bit-sliced kernel, for layers whose reads draw nothing: a sample is one bit of a vector."""
