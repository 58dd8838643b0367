"""The three quick criteria of MNE-CPP's BadChannelDetect, on unfiltered data."""

from dataclasses import dataclass
from typing import ClassVar

from gpubad._common.checks import check_fraction, check_number, check_positive
from gpubad._numerics.moments import masked_mean
from gpubad.criteria._amplitude import FLAT_HINT
from gpubad.criteria._protocol import Context, Finding
from gpubad.criteria._unfiltered import raw_correlations, raw_moments
from gpubad.criteria._verdicts import above, below, need_channels, scale_across_channels


@dataclass(frozen=True)
class PeakToPeak:
    """Peak-to-peak is under `threshold`, in SI units."""

    threshold: float = 1e-13
    name: ClassVar[str] = "flat"

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold, 0)

    def evaluate(self, context: Context) -> Finding:
        span = context.to_si(context.shared(raw_moments).peak_to_peak)
        return below(context, span, self.threshold, f"flat; {FLAT_HINT}")


@dataclass(frozen=True)
class HighVariance:
    """The SD's robust z-score across channels exceeds `threshold`."""

    threshold: float = 4.0
    name: ClassVar[str] = "high_variance"

    def __post_init__(self) -> None:
        check_positive("threshold", self.threshold)

    def evaluate(self, context: Context) -> Finding:
        need_channels(context, 3)
        be, xp = context.backend, context.xp
        sd = context.shared(raw_moments).sd
        scale = scale_across_channels(context, sd, "mad", "variance")
        mute = scale.degenerate | (be.count(context.usable) < 3)
        z = xp.where(mute[:, None], 0.0, scale.z(be, sd))
        return above(context, z, self.threshold, "variance far above the others' (z = {score:.1f})")


@dataclass(frozen=True)
class RowCorrelation:
    """Mean absolute r with up to `n_neighbors` rows on each side is under `threshold`."""

    threshold: float = 0.4
    n_neighbors: int = 5
    name: ClassVar[str] = "low_correlation"

    def __post_init__(self) -> None:
        check_fraction("threshold", self.threshold)
        check_number("n_neighbors", self.n_neighbors, 1, 1e9, integer=True)

    def evaluate(self, context: Context) -> Finding:
        need_channels(context, 2)
        be, xp = context.backend, context.xp
        row = be.arange(context.shape[1])
        apart = xp.abs(row[:, None] - row)
        near = (apart > 0) & (apart <= self.n_neighbors) & context.usable[:, None, :]
        mean = masked_mean(be, xp.abs(context.shared(raw_correlations)), near)
        mean = xp.where(xp.any(near, axis=-1), mean, 1.0)
        return below(context, mean, self.threshold, "unlike the adjacent rows (r = {score:.2f})")
