"""RANSAC's prediction: the median, at each sample, of what many channel subsets predict."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpubad._backend import Array, Backend
from gpubad._backend.kernels.network import TALLEST_STACK

_FEWEST_SAMPLES = 64


def consensus(
    be: Backend, x: Array, subsets: Array, weights: Array, tile: int, *, lower: bool = False
) -> Array:
    """Predict targets from `x` (items, channels, n): returns (items, targets, n).

    `subsets` is (items, subsets, size) rows of `x`, and `weights` is (items, subsets, targets,
    size). `lower` takes the lower of the two middle predictions.
    """
    count = weights.shape[1]

    def probe(noise: Callable[..., Array]) -> tuple[Any, ...]:
        rows = be.asarray(np.arange(2 * count * 4).reshape(2, count, 4) % 9)
        return noise(2, 9, 77), rows, noise(2, count, 7, 4), lower

    portable = partial(_in_tiles, be, tile)
    if count > TALLEST_STACK:
        return portable(x, subsets, weights, lower)
    return be.fused("consensus", portable, (x, subsets, weights, lower), probe, (count, lower))


def _in_tiles(
    be: Backend, tile: int, x: Array, subsets: Array, weights: Array, lower: bool
) -> Array:
    """The stack of all predictions is never whole: about `tile` elements exist at a time."""
    xp = be.xp
    if be.splits_factors():
        # Split once, and as a longer product: the stack is by far the largest array.
        high, low = be.split(weights)
        weights = xp.concat([high, high, low], axis=-1)
        subsets = xp.concat([subsets, subsets + x.shape[1], subsets], axis=-1)
        x = xp.concat(be.split(x), axis=1)
    items, n_subsets, n_targets, size = weights.shape
    n = x.shape[-1]
    cells = max(1, tile // (4 if be.on_host else 1) // (items * n_subsets))
    # A device reads the sources from memory for each step, so it takes as many targets as fit.
    most = math.isqrt(cells) // 4 if be.on_host else cells // _FEWEST_SAMPLES
    target_step = _even_step(n_targets, max(1, most))
    sample_step = _even_step(n, max(_FEWEST_SAMPLES, cells // max(target_step, size // 4)))
    predicted = be.empty((items, n_targets, n))
    for start in range(0, n, sample_step):
        samples = slice(start, min(n, start + sample_step))
        sources = be.take_rows(x[..., samples], subsets)
        for first in range(0, n_targets, target_step):
            targets = slice(first, min(n_targets, first + target_step))
            stack = be.product(weights[:, :, targets, :], sources)
            middle = be.median_of(xp.reshape(stack, (items, n_subsets, -1)), lower=lower)
            predicted[:, targets, samples] = xp.reshape(middle, (items, *stack.shape[2:]))
    return predicted


def _even_step(total: int, most: int) -> int:
    """The step that splits `total` into equal parts of at most `most`."""
    return -(-total // -(-total // most))
