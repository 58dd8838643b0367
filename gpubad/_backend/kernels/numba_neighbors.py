"""The median of each row's neighbours on a CPU, without gathering them in memory first."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpubad._backend.kernels.numba_simd import (
    VECTOR_BYTES,
    aligned_zeros,
    jit,
    load,
    median_across,
    splat,
    store,
)


@lru_cache(maxsize=4)
def _kernel(size: int) -> Any:
    def medians(
        x: np.ndarray, index: np.ndarray, sign: np.ndarray, stack: np.ndarray, out: np.ndarray
    ) -> None:
        items, rows, n = x.shape
        lanes = VECTOR_BYTES // x.itemsize
        for item in range(items):
            for row in range(item * rows, (item + 1) * rows):
                for step in range(0, n, lanes):
                    start = min(step, n - lanes)  # the last vector overlaps the one before
                    for k in range(size):
                        theirs = load(x, (item * rows + index[row * size + k]) * n + start)
                        store(stack, k * lanes, theirs * splat(sign, row * size + k))
                    store(out, row * n + start, median_across(stack, 0, lanes, size, 0))

    return jit(medians)


def run(x: np.ndarray, index: np.ndarray, sign: np.ndarray) -> np.ndarray:
    size, n, lanes = index.shape[-1], x.shape[-1], VECTOR_BYTES // x.itemsize
    x = (
        np.pad(x, ((0, 0), (0, 0), (0, lanes - n)))
        if n < lanes
        else np.require(x, requirements=["C", "W"])
    )
    out = np.empty_like(x)
    stack = aligned_zeros(size * lanes, x.dtype)
    _kernel(size)(x, index.astype(np.int64).ravel(), sign.astype(x.dtype).ravel(), stack, out)
    return out[..., :n]
