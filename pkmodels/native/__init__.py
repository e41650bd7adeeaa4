"""Machine code without a compiler on the user's machine: LLVM for generated kernels, Numba for loops."""
