"""Fused kernels, one file for each primitive and library, and their loader."""
