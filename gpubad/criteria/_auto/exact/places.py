"""Whether the signals fit the positions that the channels are said to have."""

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import correlation_of, pairs_of
from gpubad._numerics.moments import ratio
from gpubad._spatial.geometry import distances, is_placed
from gpubad._spatial.splines import cache
from gpubad.criteria._auto.exact.sample import Sample, sample
from gpubad.criteria._protocol import Context

#: Fewer electrodes than this fit almost any arrangement, and do not predict each other well.
FEWEST_PLACED = 12
# Likeness and nearness correlate at 0.65 to 0.95 on real heads, more so on dense caps, and at 0
# when the names are shuffled. The limit rises from the first figure to the second.
_SPARSE_FIT, _DENSE_FIT, _DENSE_CAP = 0.15, 0.66, 32
# The rows are displaced if moving them back fits this well, and better by this margin.
_GOOD_FIT, _MARGIN = 0.6, 0.08
# Connectors and amplifiers have inputs in banks of these sizes.
_BANKS = (1, 2, 8, 16, 32, 64)
# Correlations from fewer windows than this scatter too much to be compared with places.
_FEWEST_WINDOWS = 4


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


def fit_to_places(context: Context) -> tuple[Array, Array]:
    """(items,): whether the signals fit only when the rows are moved along, and whether they do not
    fit at all."""
    be, xp, some = context.backend, context.xp, context.shared(sample)
    items, r, count = context.shape[0], some.likeness, int(is_placed(context.positions).sum())
    if context.ch_type != "eeg" or count < FEWEST_PLACED:
        return be.full((items,), False), be.full((items,), False)
    placed = be.asarray(is_placed(context.positions))
    among, judged, members = _with_eeg(be, some, placed, max(FEWEST_PLACED, count / 2))
    mean = be.vecdot(r, members[:, None, :])
    local = correlation_of(be, _double_centred(be, r, mean, be.vecdot(mean, members)))
    alike, pairs = (xp.reshape(x, (items, -1)) for x in _in_pairs(be, local, among))
    key = ("arrangements", context.positions.tobytes())
    near, squares = map(be.asarray, cache.get(key, lambda: _arrangements(context.positions)))
    norms = be.vecdot(alike, alike)[:, None] * be.matmul(pairs, squares)
    least = np.interp(count, (FEWEST_PLACED, _DENSE_CAP), (_SPARSE_FIT, _DENSE_FIT)).item()
    return _fit(be, ratio(be, be.matmul(alike, near), xp.sqrt(norms)), judged, least)


@formula
def _with_eeg(be: Backend, some: Sample, placed: Array, fewest: float) -> tuple[Array, ...]:
    """Who carries the EEG of some place, if not of its own; whether that is enough; and weights."""
    among = (some.trusted | some.has(be, "distorted")) & placed
    enough = (be.count(among) >= fewest) & (be.count(some.valid)[:, 0] >= _FEWEST_WINDOWS)
    return among, enough, ratio(be, be.real(among), be.count(among)[:, None])


@formula
def _double_centred(be: Backend, r: Array, mean: Array, grand_mean: Array) -> Array:
    return r - mean[..., None] - mean[:, None, :] + grand_mean[:, None, None]


@formula
def _in_pairs(be: Backend, r: Array, among: Array) -> tuple[Array, Array]:
    pairs = be.real(pairs_of(be, among))
    return r * pairs, pairs


@formula
def _fit(be: Backend, fits: Array, judged: Array, least: float) -> tuple[Array, Array]:
    as_named, best = fits[:, 0], be.xp.max(fits[:, 1:], axis=-1)
    displaced = judged & (best > as_named + _MARGIN) & (best > _GOOD_FIT)
    return displaced, judged & (as_named < least) & ~displaced
