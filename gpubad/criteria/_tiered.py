"""EEGCPM's first tier: channels that are dropped outright."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from gpubad._backend import Array
from gpubad._common.checks import check_fraction, check_number, check_positive
from gpubad._common.units import from_volts
from gpubad._numerics.correlation import connected_groups, off_diagonal
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import quantile_of_others
from gpubad._numerics.spectra import band_basis
from gpubad.criteria._amplitude import FLAT_HINT
from gpubad.criteria._electrical import BRIDGE_DISTANCE, need_electrodes, relative_distances
from gpubad.criteria._protocol import Context, Finding
from gpubad.criteria._unfiltered import raw_correlations, raw_moments
from gpubad.criteria._verdicts import above, below, need_channels


@dataclass(frozen=True)
class LowVariance:
    """Variance is under `threshold`, in V². For MEG, 1 µV stands for 1 fT or 1 fT/cm."""

    threshold: float = 1e-12
    name: ClassVar[str] = "flat"

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold, 0)

    def evaluate(self, context: Context) -> Finding:
        sd = context.to_si(context.shared(raw_moments).sd)
        least = from_volts(math.sqrt(self.threshold), context.ch_type)
        finding = below(context, sd, least, f"flat; {FLAT_HINT}", excludes=True, must_drop=True)
        return replace(finding, score=sd * sd)


@dataclass(frozen=True)
class Bridged:
    """Two channels correlate above `threshold`. Of each group, all but the first are bad.

    With `confirm`, a pair must also have a near-zero electrical distance.
    """

    threshold: float = 0.98
    confirm: bool = True
    name: ClassVar[str] = "bridged"

    def __post_init__(self) -> None:
        check_fraction("threshold", self.threshold)

    def evaluate(self, context: Context) -> Finding:
        need_channels(context, 2)
        need_electrodes(context)
        be, xp = context.backend, context.xp
        usable, count = context.usable, context.shape[1]
        pairs = usable[:, :, None] & usable[:, None, :] & off_diagonal(be, count)
        r = xp.where(pairs, context.shared(raw_correlations), 0.0)
        links = r > self.threshold
        if self.confirm:
            links = links & (
                relative_distances(
                    context, _band_covariance(context), context.usable, context.usable
                )
                < BRIDGE_DISTANCE
            )
        group = connected_groups(be, links | xp.matrix_transpose(links))
        return Finding(
            group < be.arange(count),
            xp.max(r, axis=-1),
            "bridged to {others}",
            group=group,
            excludes=True,
            must_drop=True,
        )


def _band_covariance(context: Context) -> Array:
    """From 1 to 30 Hz, where amplifier noise and electrode drift do not hide a bridge."""
    be, xp = context.backend, context.xp
    longest = int((context.spans[:, 1] - context.spans[:, 0]).max())
    windows = context.windows(min(1.0, longest / context.sfreq))
    basis = band_basis(windows.length, context.sfreq, (1.0, max(30.0, 3 * context.sfreq / longest)))

    def products(x: Array) -> Array:
        return be.gram(xp.reshape(be.project(x, basis), (*x.shape[:2], -1)))

    return context.map_windows(products, windows, "raw", total=True)


@dataclass(frozen=True)
class VarianceOutlier:
    """Variance is above `factor` times the given `percentile` of the other channels'."""

    factor: float = 5.0
    percentile: float = 99.0
    name: ClassVar[str] = "high_variance"

    def __post_init__(self) -> None:
        check_positive("factor", self.factor)
        check_number("percentile", self.percentile, 0, 100)

    def evaluate(self, context: Context) -> Finding:
        need_channels(context, 2)
        be = context.backend
        variance = context.shared(raw_moments).sd ** 2
        others = quantile_of_others(be, variance, self.percentile / 100, context.usable)
        excess = context.xp.where(others > 0, ratio(be, variance, others), 0.0)
        reason = "variance {score:.0f} times that of the loudest other channels"
        return above(context, excess, self.factor, reason, excludes=True, must_drop=True)
