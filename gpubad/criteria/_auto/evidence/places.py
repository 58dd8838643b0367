"""Whether the signals fit the positions that the channels are said to have."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.correlation import correlation_of, off_diagonal
from gpubad._numerics.moments import ratio
from gpubad._spatial.geometry import distances, is_placed
from gpubad._spatial.splines import cache
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._protocol import Context

#: Fewer electrodes than this fit almost any arrangement, and do not predict each other well.
FEWEST_PLACED = 12
# Likeness and nearness correlate at 0.65 to 0.95 on real heads, more so on dense caps, and at 0
# when the names are shuffled. The limit rises from the first figure to the second.
_SPARSE_FIT, _DENSE_FIT, _DENSE_CAP = 0.15, 0.66, 32
# The rows are displaced if moving them back fits this well, and better by this margin.
_GOOD_FIT, _MARGIN = 0.6, 0.08
# Above this fit most channels are in their places, and positions still give the best neighbours.
_MOSTLY_PLACED = 0.5
# Connectors and amplifiers have inputs in banks of these sizes.
_BANKS = (1, 2, 8, 16, 32, 64)
# Correlations from fewer independent values than this scatter too much to be compared with places.
_CHANCE_FOR_PLACES = 0.12


class Fit(NamedTuple):
    """Arrays are (items,)."""

    #: They fit when the rows are moved along.
    displaced: Array
    scrambled: Array
    #: Neighbours are better found from the data.
    useless: Array


def _arrangements(positions: np.ndarray) -> tuple[np.ndarray, ...]:
    """How near each two electrodes are: as named, and with the rows moved by a bank or by half."""
    placed = np.flatnonzero(is_placed(positions))
    count = len(placed)
    centring = np.eye(count) - 1 / count
    near = -centring @ distances(positions[placed]) @ centring
    near /= np.sqrt(np.outer(np.diag(near), np.diag(near))) + 1e-12
    np.fill_diagonal(near, 0.0)
    moves = {sign * bank % count for bank in (*_BANKS, count // 2) for sign in (1, -1)} - {0}
    each = np.zeros((1 + len(moves), len(positions), len(positions)), np.float32)
    for matrix, move in zip(each, (0, *sorted(moves)), strict=True):
        matrix[np.ix_(placed, placed)] = np.roll(near, (move, move), axis=(0, 1))
    flat = each.reshape(len(each), -1).T
    return flat, flat**2


def fit_to_places(context: Context, r: Array, among: Array) -> Fit:
    """Of the channels `among`."""
    be, xp = context.backend, context.xp
    items, channels, _ = context.shape
    count = int(is_placed(context.positions).sum())
    if context.ch_type != "eeg" or count < FEWEST_PLACED:
        return Fit(*[be.full((items,), False)] * 3)
    members = ratio(be, be.real(among), be.count(among)[:, None])
    mean = be.vecdot(r, members[:, None, :])
    local = r - mean[..., None] - mean[:, None, :] + be.vecdot(mean, members)[:, None, None]
    pairs = be.real(among[..., None] & among[:, None, :] & off_diagonal(be, channels))
    alike = xp.reshape(correlation_of(be, local) * pairs, (items, -1))
    key = ("arrangements", context.positions.tobytes())
    near, squares = map(be.asarray, cache.get(key, lambda: _arrangements(context.positions)))
    norms = be.vecdot(alike, alike)[:, None] * be.matmul(xp.reshape(pairs, (items, -1)), squares)
    fits = ratio(be, be.matmul(alike, near), xp.sqrt(norms))
    least = np.interp(count, (FEWEST_PLACED, _DENSE_CAP), (_SPARSE_FIT, _DENSE_FIT)).item()
    best = xp.max(fits[:, 1:], axis=-1)
    certain = context.shared(sample).overall_chance[:, 0] < _CHANCE_FOR_PLACES
    judged = certain & (be.count(among) >= max(FEWEST_PLACED, count / 2))
    displaced = judged & (best > fits[:, 0] + _MARGIN) & (best > _GOOD_FIT)
    scrambled = judged & (fits[:, 0] < least) & ~displaced
    return Fit(displaced, scrambled, displaced | (scrambled & (fits[:, 0] < _MOSTLY_PLACED)))
