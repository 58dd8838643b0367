"""RANSAC's prediction on a CPU: the products and their median, fused.

Six targets by two vectors of samples fill twelve registers, which AVX2 has too. The predictions
of all subsets for that tile stay in the cache until the comparator network has reduced them.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from gpubad._backend.kernels.numba_simd import (
    VECTOR_BYTES,
    aligned_zeros,
    filled,
    jit,
    load,
    median_across,
    splat,
    store,
)

_TARGETS = 6
# The samples of all channels that one sweep over the weights works on; it should fit in L2.
_SWEEP_BYTES = 1 << 18


@lru_cache(maxsize=16)
def _kernel(n_subsets: int, lower: int) -> Any:
    def predict(
        tiles: np.ndarray,
        subsets: np.ndarray,
        weights: np.ndarray,
        stack: np.ndarray,
        out: np.ndarray,
        sweep: int,
    ) -> None:
        n_tiles, channels, width = tiles.shape
        _, n_targets, size = weights.shape
        lanes, last = width // 2, n_targets - 1
        for begin in range(0, n_tiles, sweep):
            for first in range(0, n_targets, _TARGETS):
                # Past the last target, the spare rows repeat it.
                r1, r2 = size * min(1, last - first), size * min(2, last - first)
                r3, r4 = size * min(3, last - first), size * min(4, last - first)
                r5 = size * min(5, last - first)
                for tile in range(begin, min(n_tiles, begin + sweep)):
                    for subset in range(n_subsets):
                        a0 = a1 = a2 = a3 = a4 = a5 = b0 = b1 = b2 = b3 = b4 = b5 = filled(tiles, 0)
                        row = (subset * n_targets + first) * size
                        for k in range(size):
                            source = (tile * channels + subsets[subset, k]) * width
                            x, y = load(tiles, source), load(tiles, source + lanes)
                            w = splat(weights, row + k)
                            a0, b0 = a0 + w * x, b0 + w * y
                            w = splat(weights, row + r1 + k)
                            a1, b1 = a1 + w * x, b1 + w * y
                            w = splat(weights, row + r2 + k)
                            a2, b2 = a2 + w * x, b2 + w * y
                            w = splat(weights, row + r3 + k)
                            a3, b3 = a3 + w * x, b3 + w * y
                            w = splat(weights, row + r4 + k)
                            a4, b4 = a4 + w * x, b4 + w * y
                            w = splat(weights, row + r5 + k)
                            a5, b5 = a5 + w * x, b5 + w * y
                        sums = (a0, b0, a1, b1, a2, b2, a3, b3, a4, b4, a5, b5)
                        for slot in range(2 * _TARGETS):
                            store(stack, (slot * n_subsets + subset) * lanes, sums[slot])
                    for slot in range(2 * min(_TARGETS, n_targets - first)):
                        middle = median_across(
                            stack, slot * n_subsets * lanes, lanes, n_subsets, lower
                        )
                        store(
                            out,
                            ((first + slot // 2) * n_tiles + tile) * width + slot % 2 * lanes,
                            middle,
                        )

    return jit(predict)


def run(x: np.ndarray, subsets: np.ndarray, weights: np.ndarray, lower: bool) -> np.ndarray:
    items, channels, n = x.shape
    _, n_subsets, n_targets, _ = weights.shape
    width = 2 * VECTOR_BYTES // x.itemsize
    whole, rest = divmod(n, width)
    n_tiles = whole + (rest > 0)
    tiles = aligned_zeros(n_tiles * channels * width, x.dtype).reshape(n_tiles, channels, width)
    stack = aligned_zeros(_TARGETS * n_subsets * width, x.dtype)
    out = np.empty((items, n_targets, n_tiles * width), x.dtype)
    sweep = max(1, _SWEEP_BYTES // tiles[0].nbytes)
    kernel = _kernel(n_subsets, int(lower))
    subsets, weights = (
        np.ascontiguousarray(subsets, np.int64),
        np.ascontiguousarray(weights, x.dtype),
    )
    for item in range(items):
        tiles[:whole] = x[item, :, : whole * width].reshape(channels, whole, width).swapaxes(0, 1)
        tiles[whole:, :, :rest] = x[item, :, whole * width :]
        kernel(tiles, subsets[item], weights[item], stack, out[item], sweep)
    return out[..., :n]
