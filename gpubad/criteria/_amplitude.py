"""PREP's criteria on whole-recording amplitudes: flat, deviation and high-frequency noise."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

from gpubad._backend import Array
from gpubad._common.checks import check_number, check_positive
from gpubad._common.units import from_volts
from gpubad._numerics.moments import ratio, sd
from gpubad._numerics.quantiles import IQR_TO_SD, iqr_and_mad, mad
from gpubad._numerics.windows import Windows
from gpubad.criteria._protocol import CannotRun, Context, Finding
from gpubad.criteria._verdicts import above, below, need_channels, scale_across_channels

FLAT_HINT = "if this is the recording reference, declare it with reference="


class Amplitudes(NamedTuple):
    """Of the high-passed signal X and its low-passed part L."""

    robust_sd: Array
    #: For whole rows only.
    mad: Array
    lowpass_mad: Array
    noisiness: Array


def _measure(context: Context, windows: Windows | None) -> Amplitudes:
    be, xp = context.backend, context.xp

    def measure(x: Array, low: Array) -> tuple[Array, ...]:
        unfiltered = context.sfreq <= 100
        iqr, own_mad = iqr_and_mad(be, x, mad=windows is None or unfiltered)
        if unfiltered:
            return iqr * IQR_TO_SD, own_mad, own_mad, xp.zeros_like(iqr)
        low_mad = mad(be, low)
        noisiness = xp.where(low_mad > 0, ratio(be, mad(be, x, less=low), low_mad), 0.0)
        return iqr * IQR_TO_SD, own_mad, low_mad, noisiness

    if windows is None:
        return Amplitudes(*context.map_channels(measure, "highpass", "lowpass"))
    return Amplitudes(*context.map_windows(measure, windows, "highpass", "lowpass"))


def whole_amplitudes(context: Context) -> Amplitudes:
    return _measure(context, None)


def prep_windows(context: Context, seconds: float) -> Windows:
    """As in pyprep, a window is not used unless two more samples follow it."""
    length = max(1, int(seconds * context.sfreq))
    return Windows.consecutive((context.shape[2] - 2) // length, length)


def window_amplitudes(context: Context, seconds: float) -> Amplitudes:
    return _measure(context, prep_windows(context, seconds))


@dataclass(frozen=True)
class Flat:
    """The MAD or the SD of the high-passed signal is under `threshold` volts.

    For MEG, 1 µV stands for 1 fT or 1 fT/cm.
    """

    threshold: float = 1e-15
    name: ClassVar[str] = "flat"

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold, 0)

    def evaluate(self, context: Context) -> Finding:
        be = context.backend
        threshold = from_volts(self.threshold, context.ch_type)
        # The default is far below any signal in any unit, so assumed units need no check.
        check = self.threshold > Flat.threshold
        spread = context.to_si(context.shared(whole_amplitudes).mad, check=check)
        finding = below(context, spread, threshold, f"flat; {FLAT_HINT}", excludes=True)
        # An SD is at least half the MAD, so it can only decide close calls.
        if not be.may_have(lambda: ~finding.bad & (spread < 2 * threshold)):
            return finding
        deviation = context.to_si(context.map_channels(partial(sd, be), "highpass"), check=check)
        return replace(finding, bad=finding.bad | (deviation < threshold))


@dataclass(frozen=True)
class Deviation:
    """The robust amplitude's z-score across channels exceeds `threshold` in size."""

    threshold: float = 5.0
    name: ClassVar[str] = "deviation"

    def __post_init__(self) -> None:
        check_positive("threshold", self.threshold)

    def evaluate(self, context: Context) -> Finding:
        need_channels(context, 3)
        be, xp = context.backend, context.xp
        amplitude = context.shared(whole_amplitudes).robust_sd
        scale = scale_across_channels(context, amplitude, "iqr", "amplitude")
        z = scale.z(be, amplitude)
        windows = prep_windows(context, 1.0)
        each = context.shared(window_amplitudes, 1.0).robust_sd if windows else None
        return Finding(
            xp.abs(z) > self.threshold,
            z,
            "amplitude far from the other channels' (z = {score:.1f})",
            xp.abs(z) / self.threshold,
            windows=windows,
            window_scores=None if each is None else scale.z(be, each),
            details={"scale": scale},
        )


@dataclass(frozen=True)
class HFNoise:
    """The ratio of amplitude above 50 Hz to that below has a z-score over `threshold`."""

    threshold: float = 5.0
    name: ClassVar[str] = "hf_noise"

    def __post_init__(self) -> None:
        check_positive("threshold", self.threshold)

    def evaluate(self, context: Context) -> Finding:
        if context.sfreq <= 100:
            raise CannotRun(f"needs a sampling rate above 100 Hz, got {context.sfreq:g} Hz")
        need_channels(context, 3)
        be = context.backend
        noisiness = context.shared(whole_amplitudes).noisiness
        scale = scale_across_channels(context, noisiness, "mad", "noisiness")
        windows = prep_windows(context, 1.0)
        each = context.shared(window_amplitudes, 1.0).noisiness if windows else None
        return above(
            context,
            scale.z(be, noisiness),
            self.threshold,
            "too much noise above 50 Hz (z = {score:.1f})",
            windows=windows,
            window_scores=None if each is None else scale.z(be, each),
            details={"scale": scale},
        )
