"""Faults that show in a channel's own samples: missing, stuck, dead, clipped, dropping out."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle
from gpubad._numerics.rolling import count_runs, long_runs
from gpubad.criteria._amplitude import FLAT_HINT
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.levels import overall
from gpubad.criteria._auto.evidence.peers import peers
from gpubad.criteria._auto.evidence.residual import surveyed
from gpubad.criteria._auto.rules.base import LONG, AutoCriterion, all_of
from gpubad.criteria._auto.rules.names import FAINT, diagnoses, under_name
from gpubad.criteria._auto.rules.verdict import EXPLAINS_MEDIAN, course
from gpubad.criteria._protocol import CannotRun, Context, Finding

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


@dataclass(frozen=True)
class Missing(AutoCriterion):
    """NaN or infinity outside the bad segments."""

    name: ClassVar[str] = "nan"

    def evaluate(self, context: Context) -> Finding:
        seen = context.shared(surveyed)
        broken = seen.missing & seen.valid
        fraction = share(context.backend, broken, seen.valid)
        reason = "holds NaN or infinite samples"
        return Finding(
            fraction > 0, fraction, reason, windows=seen.windows, bad_windows=broken, excludes=True
        )


@dataclass(frozen=True)
class Stuck(AutoCriterion):
    """One value nearly all the time, or for long stretches."""

    name: ClassVar[str] = "flat"

    def evaluate(self, context: Context) -> Finding:
        be, seen = context.backend, context.shared(surveyed)
        constant = seen.constant & ~seen.missing
        stuck = long_runs(be, constant, _SUSTAINED)
        fraction = share(be, constant, seen.valid)
        always = fraction >= _NEARLY_ALWAYS
        return Finding(
            always | (share(be, stuck, seen.valid) >= LONG),
            fraction,
            f"flat: check the lead and its connector; {FLAT_HINT}",
            windows=seen.windows,
            bad_windows=stuck | always[..., None],
            excludes=True,
        )


@dataclass(frozen=True)
class Dead(AutoCriterion):
    """Far too small for any place on the head, or faint and without its neighbours' signal."""

    name: ClassVar[str] = "dead"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen = context.shared(surveyed)
        when = long_runs(be, seen.silent, _SUSTAINED)
        size, typical, evidence = seen.level, context.usable, share(be, when, seen.valid) / LONG
        gain = math.inf
        with suppress(CannotRun):
            size = xp.sum(context.shared(overall).activity[:, :, Band.THETA : Band.MID, 0], axis=2)
            gain = context.shared(diagnoses, self.sensitivity)[self.name].score
            typical, (faint, episodes) = context.shared(peers).trusted, under_name(context, self)
            when, evidence = when | episodes, xp.maximum(evidence, faint)
        relative = ratio(be, size, middle(be, size, typical)[:, None])
        tiny, timed = ratio(be, _DEAD, relative), share(be, when, seen.valid) >= EXPLAINS_MEDIAN
        when = when | ((tiny * self.sensitivity >= 1) & context.usable & ~timed)[..., None]
        relative = xp.clip(relative, max=gain)
        reason = (
            "nearly dead, at {score:.2g} of the usual size: a broken lead, a short, or the "
            "reference (then pass reference=)"
        )
        return self.finding(context, reason, relative, xp.maximum(evidence, tiny), bad_windows=when)


@dataclass(frozen=True)
class Clipped(AutoCriterion):
    """Many samples sit exactly at the channel's highest or lowest value."""

    name: ClassVar[str] = "clipped"

    def evaluate(self, context: Context) -> Finding:
        be, seen = context.backend, context.shared(surveyed)
        windows = (seen.at_top, seen.at_bottom, seen.constant, seen.silent, seen.valid)
        fraction, evidence, spoiled, shares = _clipping(be, *windows, float(seen.windows.length))
        reason = (
            "clipped in {score:.0%} of samples: the amplifier saturates; check contact and gain"
        )
        return self.finding(
            context, reason, fraction, evidence, bad_windows=spoiled, window_scores=shares
        )


@formula
def _clipping(
    be: Backend, at_top: Array, at_bottom: Array, constant: Array, silent: Array, valid: Array,
    length: float,
) -> tuple[Array, ...]:  # fmt: skip
    """The share of samples on the rails and its evidence; the spoiled windows, and their shares."""
    xp = be.xp
    # A dropout sits at an extreme too, but it is silent, and it does not reach the other one.
    both = xp.any((at_top > 0) & ~constant, axis=-1) & xp.any((at_bottom > 0) & ~constant, axis=-1)
    ties = xp.where(constant, 0.0, xp.clip(at_top + at_bottom, max=length))
    brief = be.count((ties > 0) & ~silent) > be.count((ties > 0) & silent)
    count = xp.sum(ties, axis=-1)
    fraction = ratio(be, count, be.count(valid) * length)
    evidence = all_of(be, fraction / _CLIPPED_SHARE, count / _CLIPPED_SAMPLES, both | brief)
    spoiled = (ties >= _CLIPPED_SAMPLES) | ((ties > 0) & (evidence >= 1)[..., None])
    return fraction, evidence, spoiled, ties / length


@dataclass(frozen=True)
class Gaps(AutoCriterion):
    """Falls silent while the other channels go on: once for long, or again and again."""

    name: ClassVar[str] = "dropout"

    def evaluate(self, context: Context) -> Finding:
        be, seen = context.backend, context.shared(surveyed)
        gaps = seen.silent
        with suppress(CannotRun):
            # A long faint stretch is dead or weak, and silent here and there.
            if (change := context.shared(course)) is not None:
                gaps = gaps & ~long_runs(be, change.gain < FAINT, _SUSTAINED)
        fraction, evidence = _dropouts(be, gaps, count_runs(be, gaps), seen.constant, seen.valid)
        reason = "drops out in {score:.0%} of windows: check for a loose lead or connector"
        return self.finding(
            context, reason, fraction, evidence, bad_windows=gaps, window_scores=be.real(gaps)
        )


@formula
def _dropouts(
    be: Backend, gaps: Array, runs: Array, constant: Array, valid: Array
) -> tuple[Array, Array]:
    """Their share of the windows, and its evidence."""
    count, windows = be.count(gaps), be.count(valid)
    fraction = ratio(be, count, windows)
    long = ratio(be, (count + be.count(gaps & constant)) / 2, windows * _ONE_GAP)
    frequent = fraction / be.xp.clip(ratio(be, LONG, runs * runs), min=_FREQUENT)
    return fraction, be.xp.where((runs > 1) | (windows < _SUSTAINED), frequent, long)
