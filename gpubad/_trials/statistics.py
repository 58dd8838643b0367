"""Statistics of each channel in each trial, over the samples that are present.

Arrays are (items, channels, trials, samples); `present` is false at NaN and in padding.
"""

import math

from gpubad._backend import Array, Backend
from gpubad._numerics.correlation import row_correlation
from gpubad._numerics.moments import kurtosis, masked_mean, ratio
from gpubad._numerics.quantiles import median


def deviations(be: Backend, x: Array, present: Array) -> Array:
    """Samples less their mean, exactly 0 where absent or constant."""
    xp = be.xp
    shifted = x - xp.max(xp.where(present, x, -math.inf), axis=-1, keepdims=True)
    shifted = xp.where(present, shifted, 0.0)
    rough = xp.where(present, x - masked_mean(be, x, present)[..., None], 0.0)
    return xp.where(xp.any(shifted != 0, axis=-1, keepdims=True), rough, 0.0)


def summaries(be: Backend, x: Array, present: Array) -> tuple[Array, ...]:
    """The count, mean, sum of squared deviations, minimum, maximum and kurtosis."""
    xp = be.xp
    count, centred = be.count(present), deviations(be, x, present)
    return (
        count,
        masked_mean(be, x, present),
        be.vecdot(centred, centred),
        xp.min(xp.where(present, x, math.inf), axis=-1),
        xp.max(xp.where(present, x, -math.inf), axis=-1),
        kurtosis(be, centred, count),
    )


def median_deviation(be: Backend, x: Array, present: Array) -> Array:
    return median(be, be.xp.abs(x - median(be, x, present)[..., None]), present)


def neighbor_correlations(be: Backend, x: Array, present: Array, index: Array) -> Array:
    """(items, channels, trials, k): r with each neighbour, over the samples that both have."""

    def with_slot(slot: int) -> Array:
        other, shared = (be.take_rows(values, index[..., slot]) for values in (x, present))
        shared = shared & present
        return row_correlation(
            be, deviations(be, x, shared), deviations(be, other, shared), centre=False
        )

    return be.xp.stack([with_slot(slot) for slot in range(index.shape[-1])], axis=-1)


def explained_variance(be: Backend, x: Array, present: Array, index: Array, filled: Array) -> Array:
    """R² of each channel regressed on its neighbours, over the samples that all of them have.

    Gram-Schmidt on the signals: normal equations would square the condition number, and
    neighbours are nearly collinear.
    """
    xp = be.xp
    slots = range(index.shape[-1])
    theirs = [be.take_rows(present, index[..., slot]) for slot in slots]
    counts = [
        filled[..., slot, None, None] & xp.any(theirs[slot], axis=-1, keepdims=True)
        for slot in slots
    ]
    shared = present
    for slot in slots:
        shared = shared & (theirs[slot] | ~counts[slot])
    own = deviations(be, x, shared)
    explained = xp.zeros_like(own[..., 0])
    basis: list[Array] = []
    for slot in slots:
        vector = deviations(be, be.take_rows(x, index[..., slot]), shared & counts[slot])
        before = be.vecdot(vector, vector)
        for unit in basis:
            vector = vector - be.vecdot(vector, unit)[..., None] * unit
        after = be.vecdot(vector, vector)
        independent = after > (100 * be.eps) ** 2 * before
        basis.append(vector * xp.where(independent, ratio(be, 1.0, xp.sqrt(after)), 0.0)[..., None])
        explained += be.vecdot(own, basis[-1]) ** 2
    return xp.clip(ratio(be, explained, be.vecdot(own, own)), max=1.0)
