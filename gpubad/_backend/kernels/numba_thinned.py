"""Means of consecutive samples on a CPU."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpubad._backend.kernels.numba_simd import flat_rows, jit


@lru_cache(maxsize=8)
def _kernel(factor: int) -> Any:
    def means(x: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
        n, share = out.shape[1], x.dtype.type(1 / factor)
        for row, start in enumerate(starts):
            source, target = x[start : start + n * factor], out[row]
            for i in range(n):
                total = source[i * factor]
                for k in range(1, factor):
                    total += source[i * factor + k]
                target[i] = total * share

    return jit(means)


def run(x: np.ndarray, factor: int) -> np.ndarray:
    flat, starts = flat_rows(x)
    out = np.empty((len(starts), x.shape[-1] // factor), x.dtype)
    _kernel(factor)(flat, starts, out)
    return out.reshape(*x.shape[:-1], -1)
