"""Makes machine code without a compiler on the user's machine. Nothing here knows about pharmacokinetics.

- Loops written by hand are compiled by Numba. Start with `jit`, whose decorators and pointers all of them use.
  `small_matrices` is linear algebra for such loops.
- A model's formulae are compiled by LLVM. Start with `lowering`, which turns expressions into LLVM text with the help
  of `vector_math`. `machine_code` compiles that text and loads it.
- `cache` keeps both kinds of compiled code on disk.
"""
