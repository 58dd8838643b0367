"""How the general tests' evidence becomes a verdict: whether a channel is bad, and when."""

from functools import reduce
from typing import NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import masked_mean, share
from gpubad._numerics.rolling import widened
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.changes import SMOOTHING, map_stretches, passing
from gpubad.criteria._auto.evidence.levels import Levels, overall, thinned_out
from gpubad.criteria._auto.evidence.regions import CONNECTED
from gpubad.criteria._auto.evidence.residual import residual
from gpubad.criteria._auto.rules.base import LONG, confidence
from gpubad.criteria._auto.rules.distortion import detached, distortion, opposition
from gpubad.criteria._auto.rules.events import GOES_ON, RESTLESS, events, lapses
from gpubad.criteria._auto.rules.own_signal import above_the_bands, outstanding, own_signal
from gpubad.criteria._auto.rules.whole import doubt_the_recording
from gpubad.criteria._protocol import Context

# What makes a channel bad: a share of the windows, a count, and the evidence that so many reach.
# A fault that lasts takes a fifth of the time, or a tenth if it is gross; events take less.
_LASTS = ((2 * LONG, 8, 1.0), (LONG, 5, 2.0))
_RECURS, _LARGE_RECURS = (0.08, 5, 1.0), (0.02, 3, 1.15)
# In a good channel, one window is an episode from this evidence.
_LONE = 1.5
#: A median goes wrong only through episodes that take about half of the time. If they take less,
#: the fault is there in between them too.
EXPLAINS_MEDIAN = 0.4


class Verdict(NamedTuple):
    """Arrays are (items, channels) unless noted."""

    badness: Array
    #: Bad all the time, and not just in its episodes.
    always: Array
    #: Nothing but single windows speaks against it.
    fitful: Array
    #: (items, channels, windows): the episodes, the events among them, and what stands out and is
    #: no fault.
    episodes: Array
    sudden: Array
    kept: Array
    #: What was `tested`, and the measures at the time of the fault, without an axis of times.
    evidence: Array
    levels: Levels


class Course(NamedTuple):
    """Arrays are (items, channels, windows), a few seconds at a time."""

    #: The strongest of what is `tested`.
    evidence: Array
    #: The largest gain and the least misfit of the bands from theta up.
    gain: Array
    misfit: Array
    outstanding: Array


def tested(context: Context, levels: Levels, *, brief: bool) -> Array:
    """(items, channels, tests, times): of a signal of its own in each band, and of distortion."""
    lacking = distortion(context, levels, brief=brief)[:, :, None, :]
    return context.xp.concat([own_signal(context, levels, brief=brief), lacking], axis=2)


def throughout(context: Context) -> Array:
    """What is `tested` of the whole recording."""
    return tested(context, context.shared(overall), brief=False)


def _in_passing(context: Context) -> Array:
    some = context.shared(passing)
    assert some is not None
    return tested(context, some, brief=True)


def course(context: Context) -> Course | None:
    be, some = context.backend, context.shared(passing)
    if some is None:
        return None
    tests = context.shared(_in_passing)
    if tests.shape[-1] == len(context.shared(residual).seen.windows):
        return Course(*_summary(be, tests, some), outstanding(context, some))

    def of_stretch(now: Levels) -> tuple[Array, ...]:
        return *_summary(be, tested(context, now, brief=True), now), outstanding(context, now)

    parts = zip(*map_stretches(context, of_stretch), strict=True)
    return Course(*(context.xp.concat(own, axis=-1) for own in parts))


@formula
def _summary(be: Backend, tests: Array, levels: Levels) -> tuple[Array, Array, Array]:
    gain = be.xp.max(levels.gain[:, :, Band.THETA : Band.MID, :], axis=2)
    return be.xp.max(tests, axis=2), gain, be.xp.min(levels.misfit[:, :, Band.THETA :, :], axis=2)


def verdict(context: Context, sensitivity: float) -> Verdict:
    be, xp = context.backend, context.xp
    valid, scale = context.shared(residual).seen.valid, sensitivity * context.shared(confidence)
    whole, change, brief = context.shared(overall), context.shared(course), context.shared(events)
    doubt_the_recording(context)
    is_high = be.arange(len(Band) + 1)[:, None] == int(Band.HIGH)
    beyond = xp.where(is_high, above_the_bands(context)[..., None, None], 0.0)
    found = [xp.maximum(context.shared(throughout), beyond), *whole]
    steady = xp.maximum(xp.max(found[0], axis=(2, 3)), context.shared(opposition) / CONNECTED)
    steady = xp.maximum(steady * scale, 2 * sensitivity * be.real(context.shared(detached)))
    badness, lasting = steady, xp.zeros_like(context.shared(residual).seen.silent)
    kept = brief.kept | outstanding(context, whole)
    if change is not None:
        each = xp.where(valid, change.evidence * scale[..., None], 0.0)
        badness = xp.maximum(steady, _recurrence(context, each, *_LASTS))
        kept |= change.outstanding
        if be.may_have(each >= 1):
            lasting = widened(be, each >= 1, SMOOTHING) & (each >= GOES_ON)
    always = (steady >= 1) & (share(be, lasting, valid) < EXPLAINS_MEDIAN)
    some, when = context.shared(passing), thinned_out(context, lasting)
    timed = xp.any(when, axis=-1) & ~always
    if some is not None and be.may_have(timed):
        pairs = zip(found, (context.shared(_in_passing), *some), strict=True)
        found = [_during(be, *pair, when, timed) for pair in pairs]

    sudden, lapsed = (x * scale[..., None] for x in (brief.evidence, lapses(context)))
    # What lasts has been counted already, and is one event.
    single = xp.where(widened(be, lasting, 3), 0.0, xp.maximum(sudden, lapsed))
    onsets = xp.where(xp.roll(sudden, 1, axis=-1) < GOES_ON, sudden, 0.0)
    fitful = _recurrence(context, single, _RECURS)
    fitful = xp.maximum(fitful, _recurrence(context, onsets, _LARGE_RECURS))
    least = xp.where(fitful >= 1, be.full((), 1.0), _LONE)[..., None]
    episodes = lasting | (xp.maximum(sudden, lapsed) >= least)
    if be.may_have(episodes):  # and the windows in which one begins or dies away
        episodes |= widened(be, episodes, 3) & (brief.restless > RESTLESS) & valid
    return Verdict(
        xp.maximum(badness, fitful),
        always,
        (badness < 1) & ((fitful >= 1) | ~timed),
        episodes,
        sudden >= least,
        kept & valid & ~episodes,
        found[0][..., 0],
        Levels(*(x[..., 0] for x in found[1:])),
    )


@formula
def _during(be: Backend, whole: Array, each: Array, episodes: Array, timed: Array) -> Array:
    """The mean of `each` in the episodes of the channels that are `timed`, and else `whole`."""
    if whole.ndim == 4:
        episodes, timed = episodes[:, :, None, :], timed[..., None]
    mean = masked_mean(be, each, episodes)
    return be.xp.where(timed[..., None], mean[..., None], whole)


def _recurrence(context: Context, each: Array, *rules: tuple[float, int, float]) -> Array:
    be, valid = context.backend, context.shared(residual).seen.valid
    return _reached(be, be.sort(each), valid, rules)


@formula
def _reached(
    be: Backend, ordered: Array, valid: Array, rules: tuple[tuple[float, int, float], ...]
) -> Array:
    xp, count, each = be.xp, ordered.shape[-1], []
    for fraction, fewest, limit in rules:
        enough = xp.ceil(xp.clip(fraction * be.count(valid), min=fewest) - 1e-3)[..., None]
        rank = xp.astype(xp.clip(-enough + count, min=0.0), xp.int64)
        reached = be.take_along(ordered, xp.broadcast_to(rank, (*ordered.shape[:2], 1)))
        each.append(xp.where(enough <= count, reached / limit, 0.0)[..., 0])
    return reduce(xp.maximum, each)
