"""Kernels for torch on CUDA, in Triton."""
