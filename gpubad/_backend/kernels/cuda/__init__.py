"""Kernels for CuPy, in CUDA C."""
