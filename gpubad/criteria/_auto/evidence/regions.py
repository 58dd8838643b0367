"""The part of the head that carries EEG: the region that hangs together and looks like brain."""

from typing import NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.correlation import off_diagonal, pairs_of, reachable
from gpubad._numerics.moments import masked_mean, ratio, share
from gpubad._numerics.quantiles import percentiles
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._protocol import Context

#: Two channels are linked from this |r|, and never under this many times what chance gives.
#: From the last figure they carry one signal, even in a second or two of data.
_LINK, BEYOND_CHANCE, CONNECTED = 0.3, 4.5, 0.6
#: Under this many channels, healthy ones lie far apart and differ much more.
FEW_CHANNELS = 8
# They correlate less too, and have fewer pairs that chance could link: the limit is this share.
_AMONG_FEW = 0.6
# Paths of up to 2**3 links cross any head. A region of this many channels is an island.
_DOUBLINGS, _ISLAND = 3, 3
#: The EEG bands over the mid band, bin for bin: 1 for an open input, and 1.5 to 10 for EEG.
OPEN_SLOPE, BRAIN_SLOPE = 1.15, 1.6
# On a head, near channels are this many times more alike than any two. One pickup makes all equal.
# A channel in such a structure counts this much more.
_STRUCTURED, _STRUCTURE_WEIGHT = 2.0, 3.0
# What a channel counts for when it is alone, or when nothing speaks for it: size settles a tie.
_LEAST_WEIGHT = 0.02
# Of all pairs, the best reaches under this multiple of what chance gives one.
_ANY_PAIR = 6.5
# Bridged and noisy electrodes have no slope of their own either, so this percentile is asked.
_BETTER_CHANNELS = 85
# What spoils this share of the sections spoils the recording.
_OFTEN = 0.3


class Regions(NamedTuple):
    """Arrays are (items, sections, channels)."""

    #: In the best region.
    healthy: Array
    #: In another one that might as well be the healthy one.
    rival: Array
    #: To any other channel.
    linked: Array
    #: The best |r| with another channel, and the |r| with that channel in the mid band.
    closest: Array
    fast_shared: Array
    #: How steeply the spectrum falls, without what that channel shares: no pickup or loose
    #: reference can then fake a slope, or hide one.
    slope: Array


def find_regions(context: Context, candidates: Array) -> Regions:
    """`candidates` (items, 1, channels) are the channels that may belong to one."""
    be, xp = context.backend, context.xp
    some = context.shared(sample)
    limit = xp.clip(BEYOND_CHANCE * some.chance, min=_LINK, max=CONNECTED)
    limit = limit if context.shape[1] >= FEW_CHANNELS else _AMONG_FEW * limit
    links, partner, closest = _links(be, some.correlation, candidates, limit)
    if some.bands.narrow_widths[-1]:
        slope, fast_shared = _slopes(be, _band_correlations(context, partner), some.densities)
    else:
        slope, fast_shared = xp.full_like(closest, BRAIN_SLOPE), xp.zeros_like(closest)
    region, linked = reachable(be, links, _DOUBLINGS), closest > limit
    weight, brainlike = _weights(be, some.correlation, candidates, region, closest, linked, slope)
    score, island = _scores(be, region, candidates, weight, brainlike, closest)
    return Regions(*_best(be, score, island, candidates), linked, closest, fast_shared, slope)


@formula
def _links(be: Backend, r: Array, candidates: Array, limit: Array) -> tuple[Array, Array, Array]:
    """Also each channel's closest, and the |r| with that."""
    xp = be.xp
    strength = xp.where(pairs_of(be, candidates), xp.abs(r), 0.0)
    return strength > limit[..., None], xp.argmax(strength, axis=-1), xp.max(strength, axis=-1)


def _band_correlations(context: Context, partner: Array) -> Array:
    """(items, sections, channels, bands): each channel's r with its `partner`."""
    xp, own = context.xp, context.shared(sample).directions
    merged = (xp.reshape(x, (-1, *x.shape[2:])) for x in (own, partner))
    return xp.reshape(_with_partner(context.backend, *merged), (*partner.shape, -1))


@formula
def _with_partner(be: Backend, own: Array, partner: Array) -> Array:
    products = (be.xp.sum(own * x, axis=2) for x in (be.take_rows(own, partner), own))
    return ratio(be, *(be.xp.sum(x, axis=-1) for x in products))


@formula
def _slopes(be: Backend, r: Array, densities: Array) -> tuple[Array, Array]:
    # Two channels that share one signal beside noise of their own correlate by its share.
    xp, shared = be.xp, be.xp.abs(r)
    power = densities**2 * xp.clip(1 - shared, min=100 * be.eps)
    slow, fast = power[..., :3], power[..., 3:]
    return xp.sqrt(ratio(be, be.row_means(slow), be.row_means(fast))), be.row_means(shared[..., 3:])


@formula
def _weights(
    be: Backend, r: Array, candidates: Array, region: Array, closest: Array, linked: Array,
    slope: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """What each channel counts for, and how much its spectrum is like the brain's."""
    xp, mates = be.xp, region & pairs_of(be, candidates)
    structure = ratio(be, 1 - masked_mean(be, xp.abs(r), mates), 1 - closest)
    brainlike = xp.clip((slope - OPEN_SLOPE) / (BRAIN_SLOPE - OPEN_SLOPE), min=0.0, max=1.0)
    structured = xp.clip((structure - 1) / (_STRUCTURED - 1), min=0.0, max=1.0)
    weight = brainlike * (1 + _STRUCTURE_WEIGHT * structured * brainlike)
    return xp.where(linked, weight, _LEAST_WEIGHT * weight), brainlike


@formula
def _scores(
    be: Backend, region: Array, candidates: Array, weight: Array, brainlike: Array, closest: Array
) -> tuple[Array, Array]:
    """Of each channel's region; and whether that is a healthy island."""
    xp, members = be.xp, be.real(region & candidates[..., None, :])
    score = be.vecdot(members, weight[..., None, :])
    score += _LEAST_WEIGHT * xp.sqrt(xp.sum(members, axis=-1))
    # A strong source can cut a few electrodes off, and each then keeps an EEG of its own beside it.
    island = (closest > CONNECTED) & (be.count(region) <= _ISLAND)
    return score, island & xp.all(~region | (2 * brainlike > 1)[..., None, :], axis=-1)


@formula
def _best(be: Backend, score: Array, island: Array, candidates: Array) -> tuple[Array, Array]:
    """The healthy channels, and their rivals."""
    best = be.xp.max(score, axis=-1, keepdims=True)
    # Members of one region sum the same numbers, so a hair's breadth takes them all.
    healthy = ((score >= best * (1 - 100 * be.eps)) & candidates) | island
    return healthy, (2 * score > best) & ~healthy


@formula
def closest_among(be: Backend, r: Array, among: Array) -> Array:
    """(items, channels): the best |r| with another channel of the mask (items, channels)."""
    others = among[:, None, :] & off_diagonal(be, r.shape[-1])
    return be.xp.max(be.xp.where(others, be.xp.abs(r), 0.0), axis=-1)


def often(context: Context, flags: Array) -> Array:
    return share(context.backend, flags, context.shared(sample).sound) > _OFTEN


def has_eeg(context: Context, regions: Regions, r: Array) -> Array:
    """(items,): some spectra fall as the brain's do, and some channels correlate beyond chance."""
    be, xp = context.backend, context.xp
    if context.ch_type in MEG_TYPES:
        return be.full(context.shape[:1], True)
    slope = percentiles(be, regions.slope, regions.healthy, _BETTER_CHANNELS)[0][..., 0]
    none = often(context, slope < OPEN_SLOPE)
    if context.shape[1] >= FEW_CHANNELS:
        none |= often(context, ~xp.any(regions.linked, axis=-1))
        closest = xp.max(closest_among(be, r, be.full(r.shape[:2], True)), axis=-1)
        chance = context.shared(sample).overall_chance[:, 0]
        none |= closest < xp.clip(_ANY_PAIR * chance, max=CONNECTED)
    return ~none
