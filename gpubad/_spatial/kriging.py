"""Predicts each electrode from all trusted others, by kriging on the distances between them.

The weights sum to one, so the residual is the same under every reference.
"""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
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
    explained = be.matmul(xp.matrix_transpose(theirs), solved)
    spread, places = _spreads(
        be, diagonal(be, whole), diagonal(be, explained), diagonal(be, inverse), rows, trusted
    )
    return Kriging(_residuals(be, whole, explained, solved, places, spread, trusted), spread)


@formula
def _spreads(
    be: Backend, whole: Array, explained: Array, inverse: Array, rows: Array, trusted: Array
) -> tuple[Array, Array]:
    """From the three diagonals. Also where each untrusted channel is among the `rows`."""
    xp = be.xp
    is_own = be.arange(trusted.shape[-1])[:, None] == rows[:, None, :]
    places = xp.argmax(be.real(is_own), axis=-1)
    spread = xp.clip(whole - explained, min=_RIDGE) ** -0.5
    return xp.where(trusted, spread, be.take_along(inverse, places) ** 0.5), places


@formula
def _residuals(
    be: Backend, whole: Array, explained: Array, solved: Array, places: Array, spread: Array,
    trusted: Array,
) -> Array:  # fmt: skip
    size, unexplained = spread[..., None], be.take_rows(solved, places)
    return be.xp.where(trusted[..., None], (whole - explained) * size, unexplained / size)
