"""This package is the sample-parallel kernel, in which each sample is one bit of a vector.

One bitwise instruction therefore works on a whole *slab*: as many samples as a vector has bits.
"""
