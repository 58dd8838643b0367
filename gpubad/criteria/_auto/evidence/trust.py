"""Whom to trust, decided before anything is compared: every "usual" value comes from them.

Each section of the recording is judged apart, and a channel must pass in nearly all of them.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import off_diagonal
from gpubad._numerics.moments import masked_mean, ratio
from gpubad._numerics.quantiles import middle, percentiles
from gpubad._spatial.geometry import distances, is_placed
from gpubad._spatial.neighbors import nearest
from gpubad._spatial.splines import cache
from gpubad.criteria._auto.evidence.bands import Band, Bands, is_level
from gpubad.criteria._auto.evidence.covariance import (
    calmed,
    covariances,
    mean_among,
    sharing_a_pickup,
)
from gpubad.criteria._auto.evidence.places import Fit, fit_to_places
from gpubad.criteria._auto.evidence.regions import (
    BRAIN_SLOPE,
    FEW_CHANNELS,
    OPEN_SLOPE,
    Regions,
    closest_among,
    find_regions,
    has_eeg,
)
from gpubad.criteria._auto.evidence.sample import SECTION_WINDOWS, sample
from gpubad.criteria._protocol import Context
from gpubad.criteria._verdicts import need_channels

# From this many channels, five others are near enough to be neighbours.
_DENSE_CAP = 16
# A trusted channel may fail one section in six, as any does by chance.
_LAPSES = 0.2
# Neighbouring electrodes differ in size by less than this; a larger step is one of gain.
# Neighbours found from the data, as for intracranial contacts, and those among few differ more.
_STEP, _STEP_UNPLACED, _STEP_AMONG_FEW = math.log(1.9), math.log(2.4), math.log(3.0)
# Channels whose gains lie this close are on one level.
_SAME_GAIN = math.log(1.35)
# Ties regions that no edge joins to a common level, and is too small to bend any other.
_RIDGE = 1e-3
# The cleanest fifth of the head shows how little noise there can be, whatever the majority does.
_CLEANEST = 20
# Hiss and hum, for the channel's size, at these multiples of the cleanest channels' are suspect.
_HISSING, _HUMMING = 2.2, 4.0
# Hum matters from this share of the EEG's size; among few channels, from the second.
_AUDIBLE, _AUDIBLE_AMONG_FEW = 0.7, 2.0
# A muscle reaches several electrodes, which then correlate at least this much above 25 Hz.
_OWN_NOISE = 0.35
# Where channels share their reference this strongly, one that opposes them all is upside down,
# if some such channel's strongest negative r reaches this share of its strongest positive one.
_OPPOSED, _ABRUPT = 0.2, 0.85


class Calm(NamedTuple):
    #: The channels among which the sample was `calmed`, and the outcome.
    among: Array
    spectrum: Array
    #: Of that: (items, bands, channels, channels).
    covariance: Array


class Trust(NamedTuple):
    """Arrays are (items, channels) unless noted."""

    trusted: Array
    #: Outside the healthy region for most of the time.
    outside: Array
    #: The gain as a multiple of the healthy part's, from the steps in size between neighbours.
    gain: Array
    #: The best |r| with a trusted channel.
    closest: Array
    #: How steeply the spectrum falls.
    slope: Array
    #: (items, channels, channels): the correlations, and who counts as near.
    correlation: Array
    distance: Array
    #: Neighbours come from positions, not from the data.
    placed: Array
    #: Not trusted, though they look as healthy as those that are.
    rivals: Array
    #: (items, sections, channels): in the healthy region.
    healthy: Array
    #: (items,)
    has_eeg: Array
    fit: Fit
    #: None for short data.
    calm: Calm | None


def neighbor_count(context: Context) -> int:
    """The median of five withstands two bad neighbours; a sparse cap has only three near ones."""
    return 5 if context.shape[1] >= _DENSE_CAP else 3


def placed_channels(context: Context) -> np.ndarray:
    """Adjacent MEG sensors differ in orientation, so their likeness comes from the data."""
    placed = is_placed(context.positions)
    return placed & (context.ch_type in ("eeg", "csd")) & (placed.sum() > neighbor_count(context))


def trust(context: Context) -> Trust:
    need_channels(context, 4)
    be, xp = context.backend, context.xp
    some, candidates = context.shared(sample), context.usable
    regions = find_regions(context, candidates[:, None, :])

    def over_time(values: Array) -> Array:
        return middle(be, xp.matrix_transpose(values), some.sound[:, None, :])

    def mostly(flags: Array) -> Array:
        return _mostly(be, flags, some.sound)

    r = mean_among(be, some.correlation, some.sound)[:, 0, ...]
    clean = (
        regions.healthy
        & ~_noisy(context, regions)
        & ~_opposed(be, some.correlation, regions.healthy)
    )
    alive, placed = has_eeg(context, regions, r), be.asarray(placed_channels(context))
    fit = fit_to_places(context, r, mostly(clean & regions.linked) & placed & alive[:, None])
    placed = placed & ~fit.useless[:, None]
    distance = _distances(context, r, placed)
    connected = mostly(regions.healthy)
    steps = _gain_steps(context, distance, connected, clean)
    passing, calm = clean & (xp.abs(steps) < _step(context)), None
    if some.valid.shape[-1] >= SECTION_WINDOWS:
        among = _or_else(be, mostly(passing), candidates)
        spectrum = calmed(context, among)
        calm = Calm(among, spectrum, covariances(context, spectrum))
        if context.shape[1] >= _DENSE_CAP:
            passing &= ~(sharing_a_pickup(context, calm.covariance, among) & placed)[:, None, :]
    # Electrodes that are alone in contact need not resemble each other.
    slope = over_time(regions.slope)
    brainlike = _or_else(be, candidates & (2 * slope > OPEN_SLOPE + BRAIN_SLOPE), candidates)
    usually = _or_else(be, mostly(passing), brainlike)
    trusted = _or_else(be, usually & _nearly_always(be, passing, some.sound), usually)
    return Trust(
        trusted,
        ~(connected | trusted),
        xp.exp(over_time(steps)),
        closest_among(be, r, trusted),
        slope,
        r,
        distance,
        placed,
        mostly(regions.rival | (clean & ~passing)),
        regions.healthy,
        alive,
        fit,
        calm,
    )


def _step(context: Context) -> float:
    if context.shape[1] < FEW_CHANNELS:
        return _STEP_AMONG_FEW
    return _STEP if placed_channels(context).any() else _STEP_UNPLACED


@formula
def _mostly(be: Backend, flags: Array, sound: Array) -> Array:
    """Of the `sound` sections."""
    return 2 * be.count(flags & sound[..., None], axis=1) > be.count(sound)[:, None]


@formula
def _nearly_always(be: Backend, flags: Array, sound: Array) -> Array:
    return be.count(~flags & sound[..., None], axis=1) <= _LAPSES * be.count(sound)[:, None]


@formula
def _or_else(be: Backend, chosen: Array, fallback: Array) -> Array:
    """`chosen`, unless that leaves a channel with nobody to be compared with."""
    return be.xp.where(be.count(chosen)[:, None] > 1, chosen, fallback)


def _noisy(context: Context, regions: Regions) -> Array:
    """(items, sections, channels): far more white noise or hum than the cleanest channels."""
    be, xp = context.backend, context.xp
    bands, amplitudes = context.shared(sample).bands, context.shared(sample).amplitudes
    slow = amplitudes[..., Band.THETA : Band.MID]
    usual = middle(be, xp.matrix_transpose(slow), regions.healthy[:, :, None, :])[:, :, None, :]
    relative = _for_its_size(be, amplitudes, usual)
    (cleanest,) = percentiles(be, relative, regions.healthy[None, ...], _CLEANEST)
    audible = _AUDIBLE if context.shape[1] >= FEW_CHANNELS else _AUDIBLE_AMONG_FEW
    return _hisses_or_hums(be, bands, amplitudes, relative, cleanest, regions.fast_shared, audible)


@formula
def _for_its_size(be: Backend, amplitudes: Array, usual: Array) -> Array:
    """(bands from the mid one, items, sections, channels)"""
    # By its middle band, or a channel with a strong rhythm would set too clean an example.
    size = middle(be, ratio(be, amplitudes[..., Band.THETA : Band.MID], usual))
    size *= be.xp.sqrt(be.vecdot(usual, usual))
    return be.xp.moveaxis(ratio(be, amplitudes[..., Band.MID :], size[..., None]), -1, 0)


@formula
def _hisses_or_hums(
    be: Backend, bands: Bands, amplitudes: Array, relative: Array, cleanest: Array,
    fast_shared: Array, audible: float,
) -> Array:  # fmt: skip
    mid_excess, high_excess, hum_excess = be.xp.unstack(ratio(be, relative, cleanest))
    mid, high = bands.densities(be.xp.matrix_transpose(amplitudes), Band.MID, Band.HIGH)
    hissing = (high_excess > _HISSING) & is_level(mid, high)
    hissing = hissing if bands.widths[Band.HIGH] > 2 else mid_excess > _HISSING
    hissing &= fast_shared < _OWN_NOISE
    return hissing | ((hum_excess > _HUMMING) & (relative[-1, ...] > audible))


def _opposed(be: Backend, r: Array, healthy: Array) -> Array:
    first = _agreement(be, r, healthy, None)
    opposed, abrupt = _against_the_rest(be, r, healthy, first, middle(be, first, healthy))
    return opposed & be.xp.any(abrupt, axis=-1, keepdims=True)


@formula
def _agreement(be: Backend, r: Array, healthy: Array, polarity: Array | None) -> Array:
    others = healthy[..., None, :] & off_diagonal(be, r.shape[-1])
    return masked_mean(
        be, r if polarity is None else r * be.xp.sign(polarity)[..., None, :], others
    )


@formula
def _against_the_rest(
    be: Backend, r: Array, healthy: Array, first: Array, usual: Array
) -> tuple[Array, Array]:
    xp, others = be.xp, healthy[..., None, :] & off_diagonal(be, r.shape[-1])
    # Twice, so that a group that is upside down does not vouch for its own members.
    opposed = (_agreement(be, r, healthy, first) < -_OPPOSED) & (2 * usual > _OPPOSED)[..., None]
    # A field turns over by degrees, so its far side is nowhere as opposed as it is alike.
    abrupt = xp.min(r, axis=-1) < -_ABRUPT * xp.max(xp.where(others, r, 0.0), axis=-1)
    return opposed, opposed & abrupt


def _distances(context: Context, r: Array, placed: Array) -> Array:
    xp = context.xp
    known = placed_channels(context)
    if not known.any():
        return 1 - xp.abs(r)

    def build() -> tuple[np.ndarray, ...]:
        # A slight tilt settles ties in symmetric layouts the same way in any channel order.
        apart = distances(context.positions) + context.positions @ [1e-4, 2e-4, 3e-4]
        return (np.where(known[:, None] & known, apart, math.inf),)

    (apart,) = cache.get(("tilted", context.positions.tobytes()), build)
    return _by_place_or_likeness(context.backend, context.backend.asarray(apart), r, placed)


@formula
def _by_place_or_likeness(be: Backend, apart: Array, r: Array, placed: Array) -> Array:
    return be.xp.where(placed[..., None], apart, 1 - be.xp.abs(r))


def _gain_steps(context: Context, distance: Array, connected: Array, clean: Array) -> Array:
    """(items, sections, channels): the log of each gain, with the commonest level at 0.

    Size changes gently over a head, and abruptly at the rim of a group with the wrong gain. So the
    small differences between neighbours are dropped, and the large ones are summed up again by
    least squares. One step that is missed then costs little.
    """
    be, xp = context.backend, context.xp
    near = nearest(be, distance, neighbor_count(context), connected)
    edges = _edges(
        be, xp.astype(xp.where(near.filled & connected[..., None], near.index, -1), xp.int32)
    )
    sizes = context.shared(sample).amplitudes[..., Band.THETA : Band.HIGH]
    outflow = _outflow(be, xp.log(_by_band(be, sizes)), edges, _step(context))
    gain = xp.matrix_transpose(be.solve(_laplacian(be, edges, connected), outflow))
    return gain - _commonest(be, gain, _company(be, gain, clean))


@formula
def _edges(be: Backend, neighbors: Array) -> Array:
    xp = be.xp
    own = xp.astype(be.arange(neighbors.shape[1]), xp.int32)
    edges = xp.any(neighbors[..., None] == own, axis=2)
    return be.real(edges | xp.matrix_transpose(edges))


@formula
def _by_band(be: Backend, sizes: Array) -> Array:
    """With adjacent channels, and above zero."""
    return be.xp.matrix_transpose(sizes) + be.eps


@formula
def _outflow(be: Backend, sizes: Array, edges: Array, step: float) -> Array:
    """(items, channels, sections): the sum of the large steps from each to its neighbours."""
    xp = be.xp
    rises = [size[..., None] - size[..., None, :] for size in xp.unstack(sizes, axis=2)]
    # A gain changes every band, and a seizure does not: so the band that changes least counts.
    rise = xp.minimum(xp.clip(reduce(xp.minimum, rises), min=0.0), reduce(xp.maximum, rises))
    large = xp.where(xp.abs(rise) > step, rise, 0.0)
    return xp.matrix_transpose(be.vecdot(large, edges[:, None, ...]))


@formula
def _laplacian(be: Backend, edges: Array, connected: Array) -> Array:
    xp, size = be.xp, edges.shape[-1]
    degree = xp.sum(edges, axis=-1, keepdims=True) + (be.real(~connected) + _RIDGE)[..., None]
    # The constant fixes the common level, which the edges leave open.
    return xp.where(off_diagonal(be, size), -edges, degree) + be.full((), 1.0) / size


@formula
def _company(be: Backend, gain: Array, clean: Array) -> Array:
    """How many clean channels are on each one's level."""
    gaps = be.xp.abs(gain[..., None] - gain[..., None, :])
    return be.vecdot(be.xp.clip(1 - gaps / _SAME_GAIN, min=0.0), be.real(clean)[..., None, :])


@formula
def _commonest(be: Backend, gain: Array, company: Array) -> Array:
    """The two in the middle of a level tie, and round-off must not choose between them."""
    best = be.xp.max(company, axis=-1, keepdims=True)
    first = be.take_along(gain, be.xp.argmax(company, axis=-1, keepdims=True))
    tied = (company >= best * (1 - 100 * be.eps)) & (be.xp.abs(gain - first) < _SAME_GAIN)
    return masked_mean(be, gain, tied)[..., None]
