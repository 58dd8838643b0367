"""Faults that show in a channel's own samples: missing, stuck, dead, clipped, dropping out."""

import math
from dataclasses import dataclass
from typing import ClassVar

from gpubad._backend import Array
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import median
from gpubad.criteria._amplitude import FLAT_HINT
from gpubad.criteria._auto.base import AutoCriterion
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._protocol import Context, Finding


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


@dataclass(frozen=True)
class Stuck(AutoCriterion):
    """One value nearly all the time."""

    name: ClassVar[str] = "flat"

    def evaluate(self, context: Context) -> Finding:
        seen = context.shared(survey)
        fraction = share(context.backend, seen.top == seen.bottom, seen.valid)
        reason = f"flat: check the lead and its connector; {FLAT_HINT}"
        return Finding(fraction >= 0.9, fraction, reason, excludes=True)


@dataclass(frozen=True)
class Dead(AutoCriterion):
    """Far too small for any place on the head, even beside the reference."""

    name: ClassVar[str] = "dead"

    def evaluate(self, context: Context) -> Finding:
        be = context.backend
        level = context.shared(survey).level
        relative = ratio(be, level, median(be, level, context.usable)[:, None])
        reason = "nearly dead, at {score:.2g} of the usual size: check for a broken lead or a short"
        return self.verdict(context, relative, reason, ratio(be, 0.04, relative))


@dataclass(frozen=True)
class Clipped(AutoCriterion):
    """Many samples sit exactly at the channel's highest or lowest value."""

    name: ClassVar[str] = "clipped"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen = context.shared(survey)

        def at_rail(edge: Array, ties: Array) -> Array:
            rail = xp.max(xp.where(seen.valid, edge, -math.inf), axis=-1, keepdims=True)
            # One sample of each window lies there in any signal.
            return xp.where(seen.valid & (edge == rail), ties - 1, 0.0)

        high, low = at_rail(seen.top, seen.at_top), at_rail(-seen.bottom, seen.at_bottom)
        ties = xp.minimum(high + low, be.full((), seen.windows.length))
        count = xp.sum(ties, axis=-1)
        fraction = ratio(be, count, be.count(seen.valid) * seen.windows.length)
        # A dropout to zero on top of an offset also sits at an extreme, but at one only.
        both = xp.any(high > 0, axis=-1) & xp.any(low > 0, axis=-1)
        brief = be.count((ties > 0) & ~seen.silent) > be.count((ties > 0) & seen.silent)
        reason = (
            "clipped in {score:.0%} of samples: the amplifier saturates; check contact and gain"
        )
        return self.verdict(
            context, fraction, reason, fraction / 0.005, count / 8, both | brief,
            windows=seen.windows, bad_windows=ties > 0, window_scores=ties / seen.windows.length,
        )  # fmt: skip


@dataclass(frozen=True)
class Gaps(AutoCriterion):
    """Falls silent while the other channels go on."""

    name: ClassVar[str] = "dropout"

    def evaluate(self, context: Context) -> Finding:
        be = context.backend
        seen = context.shared(survey)
        gaps = seen.silent & seen.valid
        fraction = share(be, gaps, seen.valid)
        reason = "drops out in {score:.0%} of windows: check for a loose lead or connector"
        return self.verdict(
            context, fraction, reason, fraction / 0.02,
            windows=seen.windows, bad_windows=gaps, window_scores=be.real(gaps),
        )  # fmt: skip
