"""The CPU back end: vector kernels that LLVM compiles."""
