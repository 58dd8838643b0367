"""Kernels for CPUs, compiled with LLVM for the processor at hand."""
