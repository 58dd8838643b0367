"""Predicts each electrode from all trusted others, by kriging on the distances between them.

The weights sum to one, so the residual is the same under every reference.
"""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend
from gpubad._numerics.correlation import diagonal
from gpubad._spatial.blocks import absent_block
from gpubad._spatial.geometry import distances, is_placed
from gpubad._spatial.splines import bordered_inverse, cache

# The variance between two places on the scalp grows almost with the square of their distance.
_EXPONENT = 1.8
# What an electrode sees alone, as a share of the variance between two adjacent ones.
_NUGGET = 0.4
# Keeps the system regular when nobody is trusted.
_RIDGE = 1e-6


class Kriging(NamedTuple):
    #: (items, channels, channels): turns signals into residuals, each in units of its expected
    #: size. An electrode without a position has a row of zeros.
    residuals: Array
    #: (items, channels): that size.
    spread: Array


def precision(positions: np.ndarray) -> np.ndarray:
    """The inverse covariance of the whole montage, blind to what all electrodes share."""

    def build() -> tuple[np.ndarray, ...]:
        placed = np.flatnonzero(is_placed(positions))
        apart = distances(positions[placed])
        spacing = max(float(np.median(np.sort(apart, axis=1)[:, 1:4])), 1e-6)
        inverse = bordered_inverse(-((apart / spacing) ** _EXPONENT), _NUGGET)
        whole = np.zeros((len(positions),) * 2)
        whole[np.ix_(placed, placed)] = inverse[:-1, :-1]
        return (whole,)

    return cache.get(("kriging", positions.tobytes()), build)[0]


def kriging(be: Backend, whole: Array, trusted: Array) -> Kriging:
    """From the montage's `precision`. Only the block of the untrusted has to be inverted."""
    xp = be.xp
    rows, theirs, inverse = absent_block(be, whole, ~trusted, _RIDGE)
    solved = be.matmul(inverse, theirs)
    rest = whole - be.matmul(xp.matrix_transpose(theirs), solved)
    back = be.real(be.arange(whole.shape[-1])[:, None] == rows[:, None, :])
    unexplained = be.matmul(back, solved)
    variance = be.vecdot(back, diagonal(be, inverse)[:, None, :])
    spread = xp.where(trusted, xp.clip(diagonal(be, rest), min=_RIDGE) ** -0.5, variance**0.5)
    size = spread[..., None]
    return Kriging(xp.where(trusted[..., None], rest * size, unexplained / size), spread)
