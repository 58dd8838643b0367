"""Faults that show in a channel's own samples: missing, stuck, dead, clipped, dropping out."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle
from gpubad._numerics.rolling import count_runs, long_runs
from gpubad.criteria._amplitude import FLAT_HINT
from gpubad.criteria._auto.base import AutoCriterion
from gpubad.criteria._auto.exact.sample import sample
from gpubad.criteria._auto.naming import FAINT, under_name
from gpubad.criteria._auto.sections import judged, surveyed
from gpubad.criteria._auto.verdict import LASTING
from gpubad.criteria._protocol import CannotRun, Context, Finding

# These faults are gross, and make a channel bad from this share of the time.
_LONG = LASTING / 2
# Silence for this many windows on end is no longer a dropout: the channel is flat or dead.
_SUSTAINED = 9
# A constant channel may still jump, at a join or when it is switched on.
_NEARLY_ALWAYS = 0.9
# No place on the head has so small a share of the usual size, even beside the reference.
_DEAD = 0.04
# Saturation spoils a channel from this share of its samples, and this many.
_CLIPPED_SHARE, _CLIPPED_SAMPLES = 0.005, 8
# Dropouts that recur spoil a channel from this share of its windows.
_FREQUENT = 0.02
# A single one does from this share of the time. A window that it fills only in part counts half.
_ONE_GAP = 0.075


class Runs(NamedTuple):
    """(items, channels, windows): those that are so for a long stretch."""

    constant: Array
    silent: Array
    faint: Array


def _sustained(context: Context) -> Runs:
    be, seen, gain = context.backend, context.shared(surveyed), None
    with suppress(CannotRun):
        gain = context.shared(judged).timeline.gain
    quiet = _quiet(be, seen.constant, seen.missing, seen.silent, gain)
    return Runs(*context.xp.unstack(long_runs(be, quiet, _SUSTAINED)))


@formula
def _quiet(
    be: Backend, constant: Array, missing: Array, silent: Array, gain: Array | None
) -> Array:
    faint = be.xp.zeros_like(silent) if gain is None else gain < FAINT
    return be.xp.stack([constant & ~missing, silent, faint], axis=0)


@dataclass(frozen=True)
class Missing(AutoCriterion):
    """NaN or infinity outside the bad segments."""

    name: ClassVar[str] = "nan"

    def evaluate(self, context: Context) -> Finding:
        seen = context.shared(surveyed)
        bad, fraction, broken = _missing(context.backend, seen.missing, seen.valid)
        reason = "holds NaN or infinite samples"
        return Finding(
            bad, fraction, reason, windows=seen.windows, bad_windows=broken, excludes=True
        )


@formula
def _missing(be: Backend, missing: Array, valid: Array) -> tuple[Array, Array, Array]:
    fraction = share(be, missing, valid)
    return fraction > 0, fraction, missing & valid


@dataclass(frozen=True)
class Stuck(AutoCriterion):
    """One value nearly all the time, or for long stretches."""

    name: ClassVar[str] = "flat"

    def evaluate(self, context: Context) -> Finding:
        be, seen = context.backend, context.shared(surveyed)
        stuck = context.shared(_sustained).constant
        bad, fraction, when = _flatness(be, seen.constant, seen.missing, stuck, seen.valid)
        return Finding(
            bad,
            fraction,
            f"flat: check the lead and its connector; {FLAT_HINT}",
            windows=seen.windows,
            bad_windows=when,
            excludes=True,
        )


@formula
def _flatness(
    be: Backend, constant: Array, missing: Array, stuck: Array, valid: Array
) -> tuple[Array, Array, Array]:
    fraction = share(be, constant & ~missing, valid)
    always = fraction >= _NEARLY_ALWAYS
    return always | (share(be, stuck, valid) >= _LONG), fraction, stuck | always[..., None]


@dataclass(frozen=True)
class Dead(AutoCriterion):
    """Far too small for any place on the head, or faint and without its neighbours' signal."""

    name: ClassVar[str] = "dead"

    def evaluate(self, context: Context) -> Finding:
        be, seen = context.backend, context.shared(surveyed)
        try:
            size = middle(be, context.shared(judged).timeline.amplitude, seen.valid)
            _, faint, _, episodes = under_name(context, self)
            typical = _or_all(be, context.shared(sample).trusted, context.usable)
        except CannotRun:
            size, typical = seen.level, context.usable
            faint, episodes = be.full((), 0.0), be.full((), False)
        silent, usual = context.shared(_sustained).silent, middle(be, size, typical)
        found = (faint, episodes, context.usable, float(self.sensitivity))
        relative, badness, when = _deadness(be, size, usual, silent, seen.valid, *found)
        reason = (
            "nearly dead, at {score:.2g} of the usual size: a broken lead, a short, or the "
            "reference (then pass reference=)"
        )
        return self.finding(context, reason, relative, badness, bad_windows=when)


@formula
def _or_all(be: Backend, trusted: Array, usable: Array) -> Array:
    return usable & (trusted | (be.count(trusted & usable)[:, None] == 0))


@formula
def _deadness(
    be: Backend,
    size: Array,
    usual: Array,
    silent: Array,
    valid: Array,
    faint: Array,
    episodes: Array,
    usable: Array,
    sensitivity: float,
) -> tuple[Array, Array, Array]:
    """The relative size, the badness and the windows. `faint` and `episodes` are the network's."""
    xp, relative = be.xp, ratio(be, size, usual[:, None])
    tiny, when = ratio(be, _DEAD, relative) * sensitivity, silent | episodes
    badness = xp.maximum(xp.maximum(tiny, share(be, silent, valid) / _LONG * sensitivity), faint)
    # A median goes wrong only through episodes that take about half of the time.
    always = (tiny >= 1) & usable & (share(be, when, valid) < 0.4)
    return relative, badness, when | always[..., None]


@dataclass(frozen=True)
class Clipped(AutoCriterion):
    """Many samples sit exactly at the channel's highest or lowest value."""

    name: ClassVar[str] = "clipped"

    def evaluate(self, context: Context) -> Finding:
        be, seen = context.backend, context.shared(surveyed)
        windows = (seen.at_top, seen.at_bottom, seen.constant, seen.silent, seen.valid)
        numbers = float(seen.windows.length), float(self.sensitivity)
        fraction, badness, spoiled, shares = _clipping(be, *windows, *numbers)
        reason = (
            "clipped in {score:.0%} of samples: the amplifier saturates; check contact and gain"
        )
        return self.finding(
            context, reason, fraction, badness, bad_windows=spoiled, window_scores=shares
        )


@formula
def _clipping(
    be: Backend, at_top: Array, at_bottom: Array, constant: Array, silent: Array, valid: Array,
    length: float, sensitivity: float,
) -> tuple[Array, ...]:  # fmt: skip
    """The share of samples on the rails and its evidence; the spoiled windows, and their shares."""
    xp = be.xp
    # A dropout sits at an extreme too, but it is silent, and it does not reach the other one.
    both = xp.any((at_top > 0) & ~constant, axis=-1) & xp.any((at_bottom > 0) & ~constant, axis=-1)
    ties = xp.where(constant, 0.0, xp.clip(at_top + at_bottom, max=length))
    brief = be.count((ties > 0) & ~silent) > be.count((ties > 0) & silent)
    count = xp.sum(ties, axis=-1)
    fraction = ratio(be, count, be.count(valid) * length)
    evidence = xp.minimum(fraction / _CLIPPED_SHARE, count / _CLIPPED_SAMPLES)
    evidence = xp.where(both | brief, evidence * sensitivity, 0.0)
    spoiled = (ties >= _CLIPPED_SAMPLES) | ((ties > 0) & (evidence >= 1)[..., None])
    return fraction, evidence, spoiled, ties / length


@dataclass(frozen=True)
class Gaps(AutoCriterion):
    """Falls silent while the other channels go on: once for long, or again and again."""

    name: ClassVar[str] = "dropout"

    def evaluate(self, context: Context) -> Finding:
        be, seen = context.backend, context.shared(surveyed)
        windows = seen.silent, context.shared(_sustained).faint, seen.constant, seen.valid
        fraction, evidence, gaps, scores = _dropouts(be, *windows, float(self.sensitivity))
        reason = "drops out in {score:.0%} of windows: check for a loose lead or connector"
        return self.finding(
            context, reason, fraction, evidence, bad_windows=gaps, window_scores=scores
        )


@formula
def _dropouts(
    be: Backend, silent: Array, faint: Array, constant: Array, valid: Array, sensitivity: float
) -> tuple[Array, ...]:
    """Their share of the windows, its evidence, and the windows as flags and as scores."""
    # A long faint stretch is dead or weak, and silent here and there.
    gaps = silent & ~faint
    count, windows, runs = be.count(gaps), be.count(valid), count_runs(be, gaps)
    fraction = ratio(be, count, windows)
    long = ratio(be, (count + be.count(gaps & constant)) / 2, windows * _ONE_GAP)
    frequent = fraction / be.xp.clip(ratio(be, _LONG, runs * runs), min=_FREQUENT)
    evidence = be.xp.where((runs > 1) | (windows < _SUSTAINED), frequent, long) * sensitivity
    return fraction, evidence, gaps, be.real(gaps)
