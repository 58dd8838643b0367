"""The part of the head that carries EEG: the region that hangs together and looks like brain."""

from typing import NamedTuple

from gpubad._backend import Array
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.correlation import off_diagonal, reachable
from gpubad._numerics.moments import masked_mean, ratio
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
    pairs = candidates[..., None] & candidates[..., None, :] & off_diagonal(be, context.shape[1])
    strength = xp.where(pairs, xp.abs(some.correlation), 0.0)
    partner = xp.argmax(strength, axis=-1, keepdims=True)
    closest = be.take_along(strength, partner)[..., 0]
    slope, fast_shared = xp.full_like(closest, BRAIN_SLOPE), xp.zeros_like(closest)
    if some.bands.narrow_widths[-1]:
        # Two channels that share one signal beside noise of their own correlate by its share.
        shared = xp.abs(_band_correlations(context, partner))
        fast_shared = be.row_means(shared[..., 3:])
        power = some.densities**2 * xp.clip(1 - shared, min=100 * be.eps)
        slow, fast = power[..., :3], power[..., 3:]
        slope = xp.sqrt(ratio(be, be.row_means(slow), be.row_means(fast)))

    limit = xp.clip(BEYOND_CHANCE * some.chance, min=_LINK, max=CONNECTED)
    limit = limit if context.shape[1] >= FEW_CHANNELS else _AMONG_FEW * limit
    region = reachable(be, strength > limit[..., None], _DOUBLINGS)
    mates = region & pairs
    structure = ratio(be, 1 - masked_mean(be, strength, mates), 1 - closest)
    brainlike = xp.clip((slope - OPEN_SLOPE) / (BRAIN_SLOPE - OPEN_SLOPE), min=0.0, max=1.0)
    structured = xp.clip((structure - 1) / (_STRUCTURED - 1), min=0.0, max=1.0)
    weight = brainlike * (1 + _STRUCTURE_WEIGHT * structured * brainlike)
    weight = xp.where(closest > limit, weight, _LEAST_WEIGHT * weight)
    members = be.real(region & candidates[..., None, :])
    score = be.vecdot(members, weight[..., None, :])
    score += _LEAST_WEIGHT * xp.sqrt(xp.sum(members, axis=-1))
    best = xp.max(score, axis=-1, keepdims=True)
    # Members of one region sum the same numbers, so a hair's breadth takes them all.
    healthy = (score >= best * (1 - 100 * be.eps)) & candidates
    # A strong source can cut a few electrodes off, and each then keeps an EEG of its own beside it.
    island = (closest > CONNECTED) & (be.count(region) <= _ISLAND)
    healthy |= island & xp.all(~region | (2 * brainlike > 1)[..., None, :], axis=-1)
    return Regions(
        healthy, (2 * score > best) & ~healthy, closest > limit, closest, fast_shared, slope
    )


def _band_correlations(context: Context, partner: Array) -> Array:
    """(items, sections, channels, bands): each channel's r with its `partner`."""
    be, xp = context.backend, context.xp
    own = context.shared(sample).directions
    merged = xp.reshape(own, (-1, *own.shape[2:]))
    theirs = xp.reshape(be.take_rows(merged, xp.reshape(partner, merged.shape[:2])), own.shape)
    return ratio(be, *(xp.sum(be.vecdot(own, x), axis=3) for x in (theirs, own)))


def often(context: Context, flags: Array) -> Array:
    be, sound = context.backend, context.shared(sample).sound
    return be.count(flags & sound) > _OFTEN * be.count(sound)


def has_eeg(context: Context, regions: Regions, r: Array) -> Array:
    """(items,): some spectra fall as the brain's do, and some channels correlate beyond chance."""
    be, xp = context.backend, context.xp
    if context.ch_type in MEG_TYPES:
        return be.full(context.shape[:1], True)
    slope = percentiles(be, regions.slope, regions.healthy, _BETTER_CHANNELS)[0][..., 0]
    none = often(context, slope < OPEN_SLOPE)
    if context.shape[1] >= FEW_CHANNELS:
        none |= often(context, ~xp.any(regions.linked, axis=-1))
        closest = xp.max(xp.where(off_diagonal(be, context.shape[1]), xp.abs(r), 0.0), axis=(1, 2))
        chance = context.shared(sample).overall_chance[:, 0]
        none |= closest < xp.clip(_ANY_PAIR * chance, max=CONNECTED)
    return ~none
