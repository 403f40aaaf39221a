"""All that turns kernels into machine code through numba's and LLVM's internals."""
