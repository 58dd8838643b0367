"""RELAX's criteria on extreme and muscle-ridden windows, and its cap (Bailey et al. 2023)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array
from gpubad._common.checks import check_fraction, check_number, check_positive
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.moments import centred, kurtosis, peak_to_peak, ratio, standard_scores
from gpubad._numerics.quantiles import count_below, sorted_mad, sorted_quantile
from gpubad._numerics.spectra import frequencies, near_mains, power, slope_weights
from gpubad._numerics.windows import Windows
from gpubad.criteria._bandwidth import sampled_passband
from gpubad.criteria._protocol import CannotRun, Context, Finding
from gpubad.criteria._verdicts import too_often

_HISTOGRAM_BINS = 1000
_TOP_HZ = 75.0
_STAGES = {"nan": 0, "flat": 0, "extreme": 2, "muscle": 3}


def _cap(context: Context, fraction: float) -> int:
    return int(fraction * context.shape[1] + 1e-9)


def _slopes(
    context: Context, windows: Windows, low: float, mains: tuple[float, ...]
) -> tuple[Array, Array]:
    """Each window's log-log spectral slope from `low` to 75 Hz, and the top frequency used."""
    be, xp = context.backend, context.xp
    freqs = frequencies(windows.length, context.sfreq)
    freqs = freqs[(freqs <= _TOP_HZ) & (freqs < context.sfreq / 2)]
    wanted = (freqs >= low) & ~near_mains(freqs, 2.0, mains)
    used = be.asarray(wanted) & sampled_passband(context, windows, "highpass", len(freqs))
    weights = slope_weights(be, freqs, used)[:, None, None, :]

    def slope(x: Array) -> Array:
        return be.vecdot(xp.log(power(be, centred(be, x), "hann", len(freqs)) + 1e-30), weights)

    top = xp.max(xp.where(used, be.asarray(freqs), 0.0), axis=-1)
    return context.map_windows(slope, windows, "highpass"), top


@dataclass(frozen=True)
class Extreme:
    """Extreme in more than `max_fraction` of half-overlapping 1 s windows.

    Parameters
    ----------
    range_mads, blink_mads
        A window's range is extreme above the channel's median plus `range_mads` MADs, or, if that
        is higher, above the median of its largest fifth plus `blink_mads` of their MADs.
    min_range, max_voltage
        In volts; not applied to MEG.
    max_sd
        For kurtosis and for improbability under the channel's histogram.
    min_slope
        Of log power over log frequency, 1 to 75 Hz.
    cap
        Windows that are extreme on more channels than this fraction still allows to be removed
        count against none.
    """

    max_fraction: float = 0.05
    range_mads: float = 25.0
    blink_mads: float = 8.0
    min_range: float = 2e-6
    max_voltage: float = 500e-6
    max_sd: float = 8.0
    min_slope: float = -4.0
    cap: float = 0.2
    name: ClassVar[str] = "extreme"

    def __post_init__(self) -> None:
        for field in ("max_fraction", "cap"):
            check_fraction(field, getattr(self, field))
        for field in ("range_mads", "blink_mads", "min_range", "max_voltage", "max_sd"):
            check_number(field, getattr(self, field), 0)
        check_number("min_slope", self.min_slope)

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        windows = context.windows(1.0, overlap=0.5)
        ranges, peaks, peakedness, improbability = _shape_statistics(context, windows)
        extreme = (
            (ranges > self._range_limit(context, ranges))
            | (xp.abs(standard_scores(be, peakedness)) > self.max_sd)
            | (xp.abs(standard_scores(be, improbability)) > self.max_sd)
            | (_slopes(context, windows, 1.0, ())[0] < self.min_slope)
        )
        if context.ch_type not in MEG_TYPES:
            extreme |= context.to_si(ranges) < self.min_range
            extreme |= context.to_si(peaks) > self.max_voltage
        removed = ~context.usable
        for finding in context.findings.values():
            removed = removed | finding.bad
        allowance = _cap(context, self.cap) - be.count(removed)
        widespread = be.count(extreme & ~removed[..., None], axis=1) > allowance[:, None]
        extreme = extreme & ~widespread[:, None, :]
        reason = "extreme values in {score:.0%} of windows"
        return too_often(
            context, windows, extreme, self.max_fraction, reason, window_scores=be.real(extreme)
        )

    def _range_limit(self, context: Context, ranges: Array) -> Array:
        be = context.backend
        ordered = be.sort(ranges)
        largest = ordered[..., -math.ceil(ranges.shape[-1] / 5) :]
        usual = sorted_quantile(ordered, 0.5) + self.range_mads * sorted_mad(be, ordered)
        blinks = sorted_quantile(largest, 0.5) + self.blink_mads * sorted_mad(be, largest)
        return context.xp.maximum(usual, blinks)[..., None]


def _shape_statistics(context: Context, windows: Windows) -> tuple[Array, ...]:
    """Each window's range, peak, kurtosis, and improbability under its channel's histogram."""
    be, xp = context.backend, context.xp
    inner_edges = be.asarray(np.arange(1.0, _HISTOGRAM_BINS))

    def histogram(x: Array) -> tuple[Array, ...]:
        ordered = be.sort(x)
        lowest = ordered[..., :1]
        width = (ordered[..., -1:] - lowest) / _HISTOGRAM_BINS
        below = count_below(be, ordered, lowest + width * inner_edges)
        none = xp.zeros_like(below[..., :1])
        edges = xp.concat([none, below, none + x.shape[-1]], axis=-1)
        counts = xp.clip(be.real(edges[..., 1:] - edges[..., :-1]), min=1.0)
        return lowest, width, -xp.log(counts / x.shape[-1])

    lowest, width, surprise = context.map_channels(histogram, "highpass")

    def measure(x: Array) -> tuple[Array, ...]:
        position = ratio(be, xp.reshape(x, (*x.shape[:2], -1)) - lowest, width)
        bins = xp.astype(xp.clip(position, min=0.0, max=_HISTOGRAM_BINS - 1.0), xp.int64)
        surprises = xp.reshape(xp.take_along_axis(surprise, bins, axis=-1), x.shape)
        peakedness = kurtosis(be, centred(be, x), x.shape[-1])
        return (
            peak_to_peak(be, x),
            xp.max(xp.abs(x), axis=-1),
            peakedness,
            xp.sum(surprises, axis=-1),
        )

    measured: tuple[Array, ...] = context.map_windows(measure, windows, "highpass")
    return measured


@dataclass(frozen=True)
class Muscle:
    """The log-log spectral slope over 7 to 75 Hz is above `max_slope` too often.

    Too often is in more than `max_fraction` of half-overlapping 1 s windows. Frequencies within
    2 Hz of `mains` are left out.
    """

    max_slope: float = -0.59
    max_fraction: float = 0.05
    mains: tuple[float, ...] = (50.0, 60.0)
    name: ClassVar[str] = "muscle"

    def __post_init__(self) -> None:
        check_number("max_slope", self.max_slope)
        check_fraction("max_fraction", self.max_fraction)
        for frequency in self.mains:
            check_positive("mains", frequency)

    def evaluate(self, context: Context) -> Finding:
        if context.sfreq <= 84:
            raise CannotRun(f"needs a sampling rate above 84 Hz, got {context.sfreq:g} Hz")
        windows = context.windows(1.0, overlap=0.5)
        slopes, top = _slopes(context, windows, 7.0, self.mains)
        context.skip(self.name, "the data is low-passed below 40 Hz, where muscle shows", top < 40)
        muscle = (slopes > self.max_slope) & (top >= 40)[:, None, None]
        reason = "muscle activity in {score:.0%} of windows"
        return too_often(context, windows, muscle, self.max_fraction, reason, window_scores=slopes)


@dataclass(frozen=True)
class Cap:
    """Report at most `fraction` of the channels: earlier stages first, then the worst first.

    The rest move to ``result.over_cap``. It belongs at the end of a method.
    """

    fraction: float = 0.2
    name: ClassVar[str] = "over_cap"

    def __post_init__(self) -> None:
        check_fraction("fraction", self.fraction)

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        priority = be.full(context.shape[:2], math.inf)
        for name, finding in context.findings.items():
            badness = be.real(finding.bad) if finding.badness is None else finding.badness
            within_stage = 1.0 / (2.0 + xp.log1p(xp.clip(badness, min=0.0)))
            own = xp.where(finding.bad, _STAGES.get(name, 1) + within_stage, math.inf)
            priority = xp.minimum(priority, own)
        rank = xp.argsort(xp.argsort(priority, axis=-1, stable=True), axis=-1)
        over = xp.isfinite(priority) & (rank >= _cap(context, self.fraction))
        return Finding(over, be.real(over), withdraws=True)
