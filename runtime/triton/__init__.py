"""The GPU back end runs Triton kernels on torch tensors."""
