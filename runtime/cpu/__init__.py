"""This package is the CPU back end, whose vector kernels LLVM compiles on first use.

Two kernels can run an analog layer, and `layer.py` chooses one for each batch. The byte-shuffle
kernel (`byte_shuffle/`) holds one output channel in each byte of a vector and runs any layer. The
sample-parallel kernel (`sample_parallel/`) holds one sample in each bit of a vector and needs large
batches.
"""
