"""Faults that show in a channel's own samples: missing, stuck, dead, clipped, dropping out."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

from gpubad._backend import Array
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle
from gpubad._numerics.rolling import count_runs, long_runs
from gpubad.criteria._amplitude import FLAT_HINT
from gpubad.criteria._auto.base import LONG, AutoCriterion, all_of, any_of
from gpubad.criteria._auto.changes import changes
from gpubad.criteria._auto.mismatch import too_weak
from gpubad.criteria._auto.overall import overall
from gpubad.criteria._auto.peers import peers
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._protocol import CannotRun, Context, Finding

# Silence for this many windows on end is no longer a dropout: the channel is flat or dead.
_SUSTAINED = 9
# A constant channel may still jump, at a join or when it is switched on.
_NEARLY_ALWAYS = 0.9
# No place on the head has so small a share of the usual size, even beside the reference.
_DEAD = 0.04
# Under this share of their size, a channel that does not follow its neighbours is dead, not weak.
_FAINT, _FOLLOWS = 0.25, 0.3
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
        seen = context.shared(survey)
        broken = seen.missing & seen.valid
        fraction = share(context.backend, broken, seen.valid)
        reason = "holds NaN or infinite samples"
        return Finding(
            fraction > 0, fraction, reason, windows=seen.windows, bad_windows=broken, excludes=True
        )


def _sustained(context: Context) -> Array:
    return long_runs(context.backend, context.shared(survey).silent, _SUSTAINED)


@dataclass(frozen=True)
class Stuck(AutoCriterion):
    """One value nearly all the time, or for long stretches."""

    name: ClassVar[str] = "flat"

    def evaluate(self, context: Context) -> Finding:
        be = context.backend
        seen = context.shared(survey)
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
        level = context.shared(survey).level
        reason = (
            "nearly dead, at {score:.2g} of the usual size: a broken lead, a short, or the "
            "reference (then pass reference=)"
        )
        silent = be.real(_sustained(context)) / _DEAD
        try:
            whole, change = context.shared(overall), context.shared(changes)
        except CannotRun:
            relative = ratio(be, level, middle(be, level, context.usable)[:, None])
            passing = (xp.zeros_like(silent), silent)
            return self.verdict(context, reason, relative, ratio(be, _DEAD, relative), passing)
        relative = ratio(be, whole.size, context.shared(peers).usual(context, whole.size))
        faint = all_of(
            context,
            too_weak(context, whole),
            ratio(be, _FAINT, whole.gain),
            whole.correlation < _FOLLOWS,
            ~whole.detached | (relative < 2 * _DEAD),
        )
        passing = (xp.zeros_like(silent), silent)
        if change is not None:
            lost = change.correlation < _FOLLOWS * change.healthy_correlation
            faded = ratio(be, _DEAD + (_FAINT - _DEAD) * be.real(lost), change.gain)
            passing = (change.gain, xp.maximum(silent, xp.where(faded >= 1, faded, 0.0)))
        evidence = any_of(context, ratio(be, _DEAD, relative), xp.where(faint >= 1, faint, 0.0))
        return self.verdict(context, reason, xp.minimum(relative, whole.gain), evidence, passing)


@dataclass(frozen=True)
class Clipped(AutoCriterion):
    """Many samples sit exactly at the channel's highest or lowest value."""

    name: ClassVar[str] = "clipped"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen = context.shared(survey)
        length = seen.windows.length
        # A dropout sits at an extreme too, but it is silent, and it does not reach the other one.
        both = xp.any((seen.at_top > 0) & ~seen.constant, axis=-1) & xp.any(
            (seen.at_bottom > 0) & ~seen.constant, axis=-1
        )
        ties = xp.where(seen.constant, 0.0, xp.clip(seen.at_top + seen.at_bottom, max=length))
        brief = be.count((ties > 0) & ~seen.silent) > be.count((ties > 0) & seen.silent)
        count = xp.sum(ties, axis=-1)
        fraction = ratio(be, count, be.count(seen.valid) * length)
        evidence = all_of(
            context, fraction / _CLIPPED_SHARE, count / _CLIPPED_SAMPLES, both | brief
        )
        spoiled = (ties >= _CLIPPED_SAMPLES) | ((ties > 0) & (evidence >= 1)[..., None])
        reason = (
            "clipped in {score:.0%} of samples: the amplifier saturates; check contact and gain"
        )
        return self.verdict(
            context, reason, fraction, evidence, bad_windows=spoiled, window_scores=ties / length
        )


@dataclass(frozen=True)
class Gaps(AutoCriterion):
    """Falls silent while the other channels go on: once for long, or again and again."""

    name: ClassVar[str] = "dropout"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen = context.shared(survey)
        gaps, windows = seen.silent, be.count(seen.valid)
        with suppress(CannotRun):
            change = context.shared(changes)
            if (
                change is not None
            ):  # a long faint stretch is dead or weak, and silent here and there
                gaps = gaps & ~long_runs(be, change.gain < _FAINT, _SUSTAINED)
        count, runs = be.count(gaps), count_runs(be, gaps)
        fraction = ratio(be, count, windows)
        long = ratio(be, (count + be.count(gaps & seen.constant)) / 2, windows * _ONE_GAP)
        frequent = fraction / xp.clip(ratio(be, LONG, runs * runs), min=_FREQUENT)
        reason = "drops out in {score:.0%} of windows: check for a loose lead or connector"
        evidence = xp.where((runs > 1) | (windows < _SUSTAINED), frequent, long)
        return self.verdict(
            context, reason, fraction, evidence, bad_windows=gaps, window_scores=be.real(gaps)
        )
