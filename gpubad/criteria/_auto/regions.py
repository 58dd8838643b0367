"""The part of the head that carries EEG: the region that hangs together and looks like brain."""

from typing import NamedTuple

from gpubad._backend import Array
from gpubad._numerics.correlation import off_diagonal, reachable
from gpubad._numerics.moments import masked_mean, ratio
from gpubad.criteria._auto.bands import FEWEST_BINS, MID, THETA
from gpubad.criteria._auto.sample import sample
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._protocol import Context

# Two channels are linked from this |r|, and never under this many times what chance gives.
_LINK, _BEYOND_CHANCE = 0.3, 4.5
# Paths of up to 2**3 links cross any head.
_DOUBLINGS = 3
#: The EEG bands over the mid band, bin for bin: 1 for an open input, and 1.5 to 10 for EEG.
OPEN_SLOPE, BRAIN_SLOPE = 1.15, 1.6
# On a head, near channels are this many times more alike than any two. One pickup makes all equal.
_STRUCTURED = 2.0
# What a channel counts for when nothing speaks for it, so that size settles a tie.
_LEAST_WEIGHT = 0.05


class Regions(NamedTuple):
    """Arrays are (items, sections, channels)."""

    #: In the best region.
    healthy: Array
    #: In another one that might as well be the healthy one.
    rival: Array
    #: The best |r| with another channel.
    closest: Array
    #: How steeply the spectrum falls: as it is, and without what the closest channel shares.
    slope: Array
    own_slope: Array


def find_regions(context: Context, candidates: Array) -> Regions:
    """`candidates` (items, 1, channels) are the channels that may belong to one."""
    be, xp = context.backend, context.xp
    some = context.shared(sample)
    pairs = candidates[..., None] & candidates[..., None, :] & off_diagonal(be, context.shape[1])
    strength = xp.where(pairs, xp.abs(some.correlation), 0.0)
    partner = xp.argmax(strength, axis=-1, keepdims=True)
    closest, fast = (be.take_along(r, partner)[..., 0] for r in (strength, some.fast_correlation))
    slope = own_slope = xp.full_like(closest, BRAIN_SLOPE)
    bands = context.shared(survey).bands
    if bands.widths[MID] >= FEWEST_BINS:
        slow = some.amplitudes[..., THETA:MID]
        density = xp.sqrt(be.vecdot(slow, slow) / max(1, sum(bands.widths[:MID])))
        slope = ratio(be, density, bands.density(some.amplitudes[..., MID], MID))
        own_slope = slope * xp.sqrt(ratio(be, _unshared(context, closest), _unshared(context, fast)))

    limit = xp.clip(_BEYOND_CHANCE * some.chance, min=_LINK)
    region = reachable(be, strength > limit[..., None], _DOUBLINGS)
    mates = region & pairs
    structure = ratio(be, 1 - masked_mean(be, strength, mates), 1 - closest)
    brainlike = _ramp(context, xp.minimum(slope, own_slope), OPEN_SLOPE, BRAIN_SLOPE)
    structured = _ramp(context, structure, 1.0, _STRUCTURED)
    weight = (brainlike + _LEAST_WEIGHT) * (1 + 3 * structured) * be.real(xp.any(mates, axis=-1))
    weight = xp.where(candidates, weight + _LEAST_WEIGHT * brainlike, 0.0)
    score = be.vecdot(be.real(region), weight[..., None, :])
    best = xp.max(score, axis=-1, keepdims=True)
    # Members of one region sum the same numbers, so a hair's breadth takes them all.
    healthy = (score >= best * (1 - 100 * be.eps)) & candidates
    return Regions(healthy, (2 * score > best) & ~healthy, closest, slope, own_slope)


def _unshared(context: Context, r: Array) -> Array:
    """The share of the variance that a correlation leaves, down to round-off."""
    return context.xp.clip(1 - r * r, min=100 * context.backend.eps)


def _ramp(context: Context, x: Array, low: float, high: float) -> Array:
    return context.xp.clip((x - low) / (high - low), min=0.0, max=1.0)
