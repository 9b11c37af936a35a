"""The CPU back end: vector kernels that Numba compiles and caches."""
