"""From the network's opinion of each window to a verdict: whether a channel is bad, and when."""

import math
from functools import reduce
from operator import or_
from typing import NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import share
from gpubad.criteria._auto.network import KINDS
from gpubad.criteria._auto.sections import intracranial, judged
from gpubad.criteria._protocol import Context

#: A fault that passes makes a channel bad from this share of the time, or from half if it is gross.
LASTING = 0.2
# The log odds from which the network is sure enough. The more healthy channels show of a kind, as
# activity or as a room's hum, the more harm a mistake does.
_SURE = dict.fromkeys(KINDS, 1.2) | {"foreign": 1.75, "mains": 1.7}
_SURE |= dict.fromkeys(("dead", "disconnected", "inverted"), 0.7)
# A foreign signal that is barely large enough takes up to this more, and none from that size.
_IF_SMALL, _LARGE = 0.7, math.log(2.5)
# Each contact sees its own tissue, so only what no brain can make is a fault.
_SURE_ON_CONTACTS = dict.fromkeys(KINDS, 100.0) | {"hiss": 5.0, "dead": 3.0, "mains": 3.0}
_SURE_ON_CONTACTS |= {"disconnected": 3.0}
# A single window takes this much more, and two a quarter of it.
_IF_SHORT = 4.0
# So many log odds more multiply the evidence by e.
_PER_E = 4.0
# The log of a size is uncertain by this much, and the channel gets the benefit.
_DOUBT = 0.05
# What makes a channel bad: a share of the windows, a count, and the evidence that so many reach.
_LASTS = ((LASTING, 8, 1.0), (LASTING / 2, 5, 2.0))
# The same for the episodes that begin.
_RECURS = ((0.02, 3, 1.1),)
# In short data no count is more than this share of the windows.
_MOST = 0.6
# An episode begins where the evidence rises from under this.
_QUIET = 0.6
# In a good channel an episode takes these log odds, or less from this size, where much is at stake.
_LONE, _GROSS = 2.5, math.log(4)
# It goes on for some windows through this evidence.
_GOES_ON, _SOME_WINDOWS = 0.85, 3
# A pop's tail lies where the next window's taper hides it, so these log odds are enough there.
_TAIL = -3.0
# A channel with a fault in this share of the time has it in between too.
_ALWAYS = 0.9


class Verdict(NamedTuple):
    """Arrays are (items, channels), with the sensitivity applied."""

    badness: Array
    #: (items, channels, windows): 1 is the threshold.
    evidence: Array
    episodes: Array


def verdict(context: Context, sensitivity: float) -> Verdict:
    be, xp, found = context.backend, context.xp, context.shared(judged)
    valid, odds, size = found.seen.valid, found.timeline.odds, found.timeline.size
    by_kind = _SURE_ON_CONTACTS if context.shared(intracranial) else _SURE
    sure = be.asarray([by_kind[own] + _IF_SHORT / valid.shape[-1] ** 2 for own in KINDS])
    each = xp.exp(_both_agree(be, odds, size, found.kinds, sure))
    evidence, onsets = _with_onsets(be, each, valid, float(sensitivity))
    badness = _badness(be, be.sort(evidence), be.sort(onsets), valid)
    episodes = _episodes(be, evidence, odds, size, found.kinds, badness, valid)
    return Verdict(badness, evidence, episodes)


def _likeliest(be: Backend, kinds: Array) -> Array:
    return kinds == be.xp.max(kinds, axis=-1, keepdims=True)


@formula
def _both_agree(be: Backend, odds: Array, size: Array, kinds: Array, sure: Array) -> Array:
    """That it is a fault, and that it is large enough to matter."""
    xp = be.xp
    likeliest = _likeliest(be, kinds)
    needed = xp.max(xp.where(likeliest, sure, 0.0), axis=-1, keepdims=True)
    is_foreign = likeliest[..., KINDS.index("foreign"), None]
    needed = needed + be.real(is_foreign) * _IF_SMALL * xp.clip(1 - size / _LARGE, min=0.0, max=1.0)
    return xp.minimum((odds - needed) / _PER_E, size - _DOUBT)


def _shifted(be: Backend, x: Array, by: int) -> Array:
    """The value so many windows earlier; the ends repeat."""
    places = be.xp.clip(be.arange(x.shape[-1]) - by, min=0, max=x.shape[-1] - 1)
    return be.xp.take(x, places, axis=-1)


@formula
def _with_onsets(be: Backend, each: Array, valid: Array, sensitivity: float) -> tuple[Array, Array]:
    xp = be.xp
    evidence = xp.where(valid, each * sensitivity, 0.0)
    begins = (_shifted(be, each, 1) < _QUIET * xp.clip(each, max=1.0)) & _shifted(be, valid, 1)
    return evidence, xp.where(begins, evidence, 0.0)


@formula
def _badness(be: Backend, evidence: Array, onsets: Array, valid: Array) -> Array:
    """From sorted rows."""
    xp, count, windows = be.xp, evidence.shape[-1], be.count(valid)[..., None]

    def reached(ordered: Array, enough: Array, limit: float) -> Array:
        rank = xp.astype(xp.clip(-xp.ceil(enough - 1e-3) + count, min=0.0), xp.int64)
        rank = xp.broadcast_to(xp.clip(rank, max=count - 1), (*ordered.shape[:2], 1))
        return be.take_along(ordered, rank)[..., 0] / limit

    each = [
        reached(evidence, xp.maximum(part * windows, xp.clip(_MOST * windows, max=fewest)), limit)
        for part, fewest, limit in _LASTS
    ]
    each += [reached(onsets, xp.clip(part * windows, min=n), limit) for part, n, limit in _RECURS]
    return reduce(xp.maximum, each)


@formula
def _episodes(
    be: Backend,
    evidence: Array,
    odds: Array,
    size: Array,
    kinds: Array,
    badness: Array,
    valid: Array,
) -> Array:
    """Once a channel is known to be bad, each window goes by what is more likely."""
    is_bad = (badness >= 1)[..., None]
    likely = ((odds > 0) | (evidence >= 1)) & valid
    is_sure = ((evidence >= 1) & (odds >= _LONE)) | ((evidence >= _GOES_ON) & (size >= _GROSS))
    around = (_shifted(be, is_sure, by) for by in range(-_SOME_WINDOWS, _SOME_WINDOWS + 1))
    is_plain = reduce(or_, around) & (evidence >= _GOES_ON)
    always = (share(be, likely, valid) >= _ALWAYS)[..., None]
    pops = _likeliest(be, kinds)[..., KINDS.index("pops"), None]
    is_tail = pops & _shifted(be, (odds > 0) & valid, 1) & (odds > _TAIL) & valid
    return (is_bad & (likely | always | is_tail)) | is_plain
