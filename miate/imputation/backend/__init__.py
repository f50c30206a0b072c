"""Run PyTensor graphs without PyTensor's compilers, which take up to minutes for each new model.

A graph becomes a list of steps (`program`). Neighbouring elementwise steps are fused (`schedule`)
into vector loops that LLVM compiles in milliseconds (`loops`, `jit`). `Function` runs a program on
arrays of any length; `Executable` runs one of fixed shapes as a single native call. Any operation
without a native form is done by NumPy, and a graph that still fails is left to PyTensor
(`fallback`). No graph is rewritten, unless its maker asks for that (`stable`).
"""
