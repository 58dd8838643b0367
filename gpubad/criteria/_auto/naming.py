"""The name, the measured figure and the advice for a channel that the network finds bad."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle
from gpubad._numerics.rolling import count_runs
from gpubad.criteria._auto.bands import Band
from gpubad.criteria._auto.base import AutoCriterion
from gpubad.criteria._auto.exact.doubts import doubt_the_recording
from gpubad.criteria._auto.exact.sample import Sample, sample
from gpubad.criteria._auto.network import KINDS
from gpubad.criteria._auto.sections import intracranial, judged
from gpubad.criteria._auto.verdict import Verdict, verdict
from gpubad.criteria._protocol import CannotRun, Context, Finding

#: The key, in a finding's details, of the windows that stood out and were kept.
KEPT = "kept by auto"
REASONS = {
    "inverted": "inverted (r = {score:.2f} with its neighbours): check the polarity of its input",
    "weak": "too weak, {score:.2f} of its neighbours: check the gain and the lead",
    "loud": "too loud, {score:.1f} times its neighbours: check the gain and the contact",
    "mains": "mains hum {score:.0f} times the usual: high impedance; add gel or reseat it",
    "hiss": "hiss {score:.0f} times the usual: poor contact or a faulty input; reseat it",
    "pops": "pops in {score:.0f} windows: unstable contact; add gel or replace the electrode",
    "drift": "drifts {score:.0f} times as much as usual: sweat, drying gel or a moving lead",
    "disconnected": "unrelated to its neighbours (r = {score:.2f}): probably off the scalp; "
    "reseat it",
    "intermittent": "loses contact in {score:.0%} of windows: secure the electrode and its lead",
    "foreign": "has a signal that no neighbour shows, {score:.0f} times the usual: check for a "
    "moving lead, an artery under it or a device nearby",
    "distorted": "lacks or distorts part of its neighbours' signal (r = {score:.2f}): check its "
    "lead, and the filter and range of its input",
}
# The band that the window scores of a name show.
_SHOWN = {"mains": Band.MAINS, "disconnected": Band.THETA}
# What the names mean: faint is under this share of the neighbours' size, weak and loud are off by
# the second factor, and a channel is related to them from the last |r|.
FAINT, _OTHER_GAIN, _RELATED = 0.35, 1.3, 0.4
# A fault is fitful from so many episodes, if they last under so many windows on average.
_FITFUL, _BRIEF = 3, 6


class Figures(NamedTuple):
    """(items, channels), during the fault."""

    #: In theta and beta, against the median of the nearest good channels.
    gain: Array
    correlation: Array
    #: The windows of the episodes, their share of the time, and whether they are many and brief.
    windows: Array
    share: Array
    is_fitful: Array


class Diagnoses(NamedTuple):
    """Arrays lead with (kinds, items, channels). Each channel has one kind, a good one too."""

    bad: Array
    #: 0 under the other kinds.
    badness: Array
    score: Array
    #: (..., windows)
    episodes: Array


def _unfit(context: Context) -> dict[str, str]:
    """The names that this data cannot show, and why."""
    why, rate = {}, f"got {context.sfreq:g} Hz"
    if context.ch_type != "eeg" or context.shared(intracranial):
        why["inverted"] = "applies to scalp EEG; elsewhere polarity turns between sensors"
    if context.sfreq <= 100:
        why["mains"] = f"needs a sampling rate above 100 Hz, {rate}"
    if context.sfreq < 50:
        why["hiss"] = f"needs a sampling rate of 50 Hz or more, {rate}"
    if len(context.shared(judged).seen.windows) < 3:
        why["pops"] = why["intermittent"] = "needs at least 3 s of data"
    return why


def diagnoses(context: Context, sensitivity: float) -> Diagnoses:
    be, found, some = context.backend, context.shared(judged), context.shared(sample)
    valid, said = found.seen.valid, context.shared(verdict, sensitivity)
    doubt_the_recording(context)
    excesses, during = _excesses(be, found.timeline.excess, said.episodes, valid)
    excess = middle(be, excesses, during[:, :, None, :])
    figures = Figures(*_against_good_neighbors(be, some), *_course(be, said.episodes, valid))
    kind, scores = _named(be, found.kinds, figures, excess, tuple(_unfit(context)))
    bad, badness, episodes = _by_kind(be, said, kind)
    return Diagnoses(bad, badness, scores, episodes)


@formula
def _excesses(be: Backend, excess: Array, episodes: Array, valid: Array) -> tuple[Array, Array]:
    """(items, channels, 4, windows), and the windows of the fault, or all if there is none."""
    xp = be.xp
    hiss = xp.maximum(excess[..., Band.MID], excess[..., Band.HIGH])
    foreign = xp.max(excess[..., Band.DELTA : Band.MAINS], axis=-1)
    each = xp.stack([excess[..., Band.MAINS], hiss, excess[..., Band.SLOW], foreign], axis=2)
    return each, valid & (episodes | ~xp.any(episodes, axis=-1, keepdims=True))


@formula
def _against_good_neighbors(be: Backend, some: Sample) -> tuple[Array, Array]:
    """Every window counts alike, so that no burst decides."""
    own, theirs = (be.xp.sqrt(be.vecdot(x, x)) for x in (some.calm, some.predicted))
    r = ratio(be, be.vecdot(some.calm, some.predicted), own * theirs)
    return ratio(be, *(be.vecdot(x, some.shares) for x in (own, theirs))), be.vecdot(r, some.shares)


@formula
def _course(be: Backend, episodes: Array, valid: Array) -> tuple[Array, Array, Array]:
    runs, windows = count_runs(be, episodes), be.count(episodes)
    is_fitful = (runs >= _FITFUL) & (windows < _BRIEF * runs) & (share(be, episodes) < 0.6)
    return windows, share(be, episodes, valid), is_fitful


@formula
def _named(
    be: Backend, odds: Array, figures: Figures, excess: Array, unfit: tuple[str, ...]
) -> tuple[Array, Array]:
    """The likeliest kind that its own figure bears out; and the scores of all."""
    xp, (gain, r, windows, lasts, is_fitful) = be.xp, figures
    scores = dict.fromkeys(("dead", "weak", "loud"), gain) | {
        "pops": windows,
        "intermittent": lasts,
    }
    scores |= zip(("mains", "hiss", "drift", "foreign"), xp.unstack(excess, axis=-1), strict=True)
    agrees = {
        "dead": gain < FAINT,
        "weak": _OTHER_GAIN * gain < 1,
        "loud": (gain > _OTHER_GAIN) & ~is_fitful,
        "inverted": (r < -_RELATED) & (gain > FAINT),
        "disconnected": (xp.abs(r) < _RELATED) & ~is_fitful,
        "foreign": ~is_fitful,
        "distorted": ((gain > FAINT) | (r > _RELATED)) & ~is_fitful,
    }
    each = [
        xp.where(agrees.get(name, xp.ones_like(is_fitful)) & (name not in unfit), own, -math.inf)
        for name, own in zip(KINDS, xp.unstack(odds, axis=-1), strict=True)
    ]
    kind = xp.argmax(xp.stack(each, axis=-1), axis=-1)
    return kind, xp.stack([scores.get(name, r) for name in KINDS], axis=0)


@formula
def _by_kind(be: Backend, said: Verdict, kind: Array) -> tuple[Array, Array, Array]:
    is_kind = be.arange(len(KINDS))[:, None, None] == kind
    badness = be.xp.where(is_kind, said.badness, 0.0)
    return badness >= 1, badness, said.episodes & is_kind[..., None]


def under_name(context: Context, criterion: AutoCriterion) -> Diagnoses:
    """Without the axis of kinds."""
    place = KINDS.index(criterion.name)
    return Diagnoses(*(x[place, ...] for x in context.shared(diagnoses, criterion.sensitivity)))


@formula
def _kept(be: Backend, outstanding: Array, episodes: Array, valid: Array) -> Array:
    return outstanding & valid & ~episodes


@dataclass(frozen=True)
class Named(AutoCriterion):
    """Reports the channels that have one of the names in `REASONS`."""

    name: str = "distorted"  # type: ignore[misc]

    def evaluate(self, context: Context) -> Finding:
        found, said = context.shared(judged), context.shared(verdict, self.sensitivity)
        if self.name in _unfit(context):
            raise CannotRun(_unfit(context)[self.name])
        bad, badness, score, episodes = under_name(context, self)
        more: dict[str, Any] = {"bad": bad, "bad_windows": episodes}
        if self.name in ("pops", "intermittent"):
            more["window_scores"] = said.evidence
        if self.name in _SHOWN:
            more["window_scores"] = found.timeline.excess[..., _SHOWN[self.name]]
        if self.name == "disconnected":  # the report shows these for every channel
            kept = _kept(
                context.backend, found.timeline.outstanding, said.episodes, found.seen.valid
            )
            more |= {"neutral": None, "details": {KEPT: kept}}
        return self.finding(context, REASONS[self.name], score, badness, **more)
