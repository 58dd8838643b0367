"""RANSAC's prediction: the median, at each sample, of what many channel subsets predict."""

import math

from gpubad._backend import Array, Backend


def consensus(
    be: Backend, x: Array, subsets: Array, weights: Array, tile: int, *, lower: bool = False
) -> Array:
    """Predict targets from `x` (items, channels, n): returns (items, targets, n).

    `subsets` is (items, subsets, size) rows of `x`, `weights` is (items, subsets, targets,
    size). The stack of all predictions is never whole: about `tile` elements exist at a time.
    """
    xp = be.xp
    items, n_subsets, n_targets, size = weights.shape
    n = x.shape[-1]
    cells = max(1, tile // (items * n_subsets))
    target_step = _even_step(n_targets, max(1, math.isqrt(cells) // 4))
    sample_step = _even_step(n, max(64, cells // max(target_step, size // 4)))
    predicted = be.empty((items, n_targets, n))
    for start in range(0, n, sample_step):
        samples = slice(start, min(n, start + sample_step))
        sources = be.take_rows(x[..., samples], subsets)
        for first in range(0, n_targets, target_step):
            targets = slice(first, min(n_targets, first + target_step))
            stack = be.matmul(weights[:, :, targets, :], sources)
            middle = be.median_of(xp.reshape(stack, (items, n_subsets, -1)), lower=lower)
            predicted[:, targets, samples] = xp.reshape(middle, (items, *stack.shape[2:]))
    return predicted


def _even_step(total: int, most: int) -> int:
    """The step that splits `total` into equal parts of at most `most`."""
    return -(-total // -(-total // most))
