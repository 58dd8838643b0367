"""The fused median for CPUs: the comparator network on SIMD vectors held in registers."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpubad._backend.kernels.numba_simd import VECTOR_BYTES, jit, median_across, store


@lru_cache(maxsize=32)
def _kernel(size: int, lower: int) -> Any:
    def medians(stack: np.ndarray, out: np.ndarray) -> None:
        groups, _, n = stack.shape
        lanes = VECTOR_BYTES // stack.itemsize
        for group in range(groups):
            for step in range(0, n, lanes):
                start = min(step, n - lanes)  # the last vector overlaps the one before
                store(
                    out,
                    group * n + start,
                    median_across(stack, group * size * n + start, n, size, lower),
                )

    return jit(medians)


def run(stack: np.ndarray, lower: bool) -> np.ndarray:
    groups, size, n = stack.shape
    short = max(0, VECTOR_BYTES // stack.itemsize - n)
    stack = np.pad(stack, ((0, 0), (0, 0), (0, short))) if short else np.ascontiguousarray(stack)
    out = np.empty((groups, n + short), stack.dtype)
    _kernel(size, int(lower))(stack, out)
    return out[:, :n]
