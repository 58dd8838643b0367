"""Checks on the recording as a whole. Each makes the result unreliable, and names a cause."""

import numpy as np

from gpubad._backend import Array
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.correlation import correlation_of, off_diagonal
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle, percentiles
from gpubad._spatial.geometry import distances, is_placed
from gpubad._spatial.splines import cache
from gpubad.criteria._auto.bands import EEG_BANDS, FAST_BANDS
from gpubad.criteria._auto.regions import FEW_CHANNELS, OPEN_SLOPE, Regions
from gpubad.criteria._auto.sample import sample
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._protocol import Context

# No EEG is there if no two channels correlate this many times what chance gives, and none
# reach the second figure, as in a second or two of EEG.
_UNRELATED, _RELATED = 6.5, 0.6
# Bridged and noisy electrodes have no slope of their own either, so this percentile is asked.
_BETTER_CHANNELS = 85
# With this share of the channels on another side that looks as healthy, either may be the one.
_RIVAL_SHARE = 0.35
# What spoils this share of the sections spoils the recording.
_OFTEN = 0.3
# Noise that all channels share is a fault when, bin for bin, it is this many times their own EEG.
# Healthy recordings, unreferenced ones too, stay under 0.9.
_LOOSE = 1.6
# Drift and sweat at a healthy reference fall more steeply than this from the EEG to the mid band.
_BROADBAND = 4.5
# Fewer electrodes than this fit almost any arrangement.
_FEWEST_PLACED = 12
# Likeness and nearness correlate at 0.65 to 0.95 on real heads, more so on dense caps, and at 0
# when the names are shuffled. The limit rises from the first figure to the second.
_SPARSE_FIT, _DENSE_FIT, _DENSE_CAP = 0.15, 0.66, 32
# The rows are displaced if moving them back fits this well, and better by a margin that falls
# from the second figure to the third: a sparse headset's channels may run in a ring.
_GOOD_FIT, _SPARSE_MARGIN, _DENSE_MARGIN = 0.6, 0.2, 0.08
# Above this fit most channels are in their places, and positions still give the best neighbours.
_MOSTLY_PLACED = 0.5
# Connectors and amplifiers have inputs in banks of these sizes.
_BANKS = (1, 2, 8, 16, 32, 64)
# Correlations from fewer independent values than this scatter too much to be compared with places.
_CHANCE_FOR_PLACES = 0.12


def _often(context: Context, flags: Array) -> Array:
    be, sound = context.backend, context.shared(sample).sound
    return be.count(flags & sound) > _OFTEN * be.count(sound)


def doubt_signals(context: Context, regions: Regions, r: Array) -> Array:
    """(items,): there is EEG. Without it, no other check has a meaning."""
    be, xp = context.backend, context.xp
    if context.ch_type in MEG_TYPES:
        return be.full(context.shape[:1], True)
    slope = percentiles(be, regions.slope, regions.healthy, _BETTER_CHANNELS)[0][..., 0]
    no_eeg = _often(context, slope < OPEN_SLOPE)
    if context.shape[1] >= FEW_CHANNELS:
        no_eeg |= _often(context, ~xp.any(regions.linked, axis=-1))
        closest = xp.max(xp.where(off_diagonal(be, context.shape[1]), xp.abs(r), 0.0), axis=(1, 2))
        no_eeg |= closest < xp.clip(
            _UNRELATED * context.shared(sample).overall_chance[:, 0], max=_RELATED
        )
    context.doubt(
        no_eeg,
        "The channels show no EEG: only noise, hum or one shared pickup. The cap may be off the "
        "head or unplugged, or the ground or the reference may have no contact.",
    )
    context.doubt(
        _often(context, _loose_reference(context, regions.healthy)) & ~no_eeg,
        "All channels share a broadband noise that is larger than their EEG. The reference or the "
        "ground is probably loose; re-referencing may rescue the recording.",
    )
    return ~no_eeg


def doubt_sides(context: Context, rivals: Array) -> None:
    """`rivals` (items, channels) are not trusted, and look as healthy as those that are."""
    context.doubt(
        context.backend.count(rivals) >= max(2.0, _RIVAL_SHARE * context.shape[1]),
        "The channels fall into two groups that differ in size or share no signal, and both look "
        "like EEG, so the healthy one cannot be told. Check the gain and the reference of each "
        "connector or amplifier, and whether the file holds two heads.",
    )


def _loose_reference(context: Context, passing: Array) -> Array:
    be, xp = context.backend, context.xp
    some, bands = context.shared(sample), context.shared(survey).bands
    if not bands.has(FAST_BANDS[-1]):
        return xp.zeros_like(some.sound)
    count = be.count(passing)[..., None]
    rows = xp.reshape(some.directions, (*passing.shape, -1))
    total = xp.reshape(
        be.matmul(be.real(passing)[..., None, :], rows), some.directions[:, :, 0, ...].shape
    )
    # The size of the sum of unit vectors gives their mean correlation.
    squares = middle(be, xp.matrix_transpose(be.vecdot(total, total)))
    common = xp.clip(ratio(be, squares - count, count * (count - 1)), min=0.0, max=1.0)
    power = middle(be, xp.matrix_transpose(some.densities), passing[..., None, :]) ** 2
    shared, slow = power * common, len(EEG_BANDS)
    noise = be.row_means(shared[..., slow:])
    own, eeg = (be.row_means(x[..., :slow]) for x in (power - shared, shared))
    return (noise > _LOOSE**2 * own) & (eeg < _BROADBAND**2 * noise)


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


def doubt_places(context: Context, r: Array, among: Array) -> Array:
    """(items,): the signals of the channels `among` fit their positions so badly that
    neighbours are better found from the data."""
    be, xp = context.backend, context.xp
    items, channels, _ = context.shape
    count = int(is_placed(context.positions).sum())
    if context.ch_type != "eeg" or count < _FEWEST_PLACED:
        return be.full((items,), False)
    members = ratio(be, be.real(among), be.count(among)[:, None])
    mean = be.vecdot(r, members[:, None, :])
    local = r - mean[..., None] - mean[:, None, :] + be.vecdot(mean, members)[:, None, None]
    pairs = be.real(among[..., None] & among[:, None, :] & off_diagonal(be, channels))
    alike = xp.reshape(correlation_of(be, local) * pairs, (items, -1))
    key = ("arrangements", context.positions.tobytes())
    near, squares = map(be.asarray, cache.get(key, lambda: _arrangements(context.positions)))
    norms = be.vecdot(alike, alike)[:, None] * be.matmul(xp.reshape(pairs, (items, -1)), squares)
    fits = ratio(be, be.matmul(alike, near), xp.sqrt(norms))
    least = np.interp(count, (_FEWEST_PLACED, _DENSE_CAP), (_SPARSE_FIT, _DENSE_FIT)).item()
    margin = np.interp(count, (_FEWEST_PLACED, _DENSE_CAP), (_SPARSE_MARGIN, _DENSE_MARGIN)).item()
    best = xp.max(fits[:, 1:], axis=-1)
    certain = context.shared(sample).overall_chance[:, 0] < _CHANCE_FOR_PLACES
    judged = certain & (be.count(among) >= max(_FEWEST_PLACED, count / 2))
    displaced = judged & (best > fits[:, 0] + margin) & (best > _GOOD_FIT)
    scrambled = judged & (fits[:, 0] < least) & ~displaced
    context.doubt(
        displaced,
        "The signals do not fit their positions, and fit them when the rows are moved along: the "
        "channel names are probably shifted, or two connectors are exchanged.",
    )
    context.doubt(
        scrambled,
        "The signals do not fit their positions: the channel names may be shuffled, connectors "
        "exchanged, or the montage wrong.",
    )
    return displaced | (scrambled & (fits[:, 0] < _MOSTLY_PLACED))
