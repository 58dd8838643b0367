"""Channels from other channels, by their weights."""

import numpy as np

from gpubad._backend import Array, as_floats, backend_of, precision_of
from gpubad._backend.host import weighted_sums
from gpubad._backend.lazy import LazyBlock
from gpubad._repair.weights import Weights


def predict(x: Array, weights: Weights, wanted: np.ndarray | None = None) -> Array:
    """(..., targets, samples), on the device of `x`. Samples that are not `wanted` may be wrong."""
    x = x if isinstance(x, LazyBlock) else as_floats(x)
    be = backend_of(x, precision_of(x))
    if not len(weights.sources):
        return be.full((*x.shape[:-2], len(weights.targets), x.shape[-1]), 0.0)
    if isinstance(x, np.ndarray | LazyBlock):
        return weighted_sums(weights.matrix, x, weights.sources, wanted)
    return be.matmul(
        be.asarray(weights.matrix), be.xp.take(x, be.asarray(weights.sources), axis=-2)
    )
