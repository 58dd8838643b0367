"""pyprep's own criterion on band powers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array
from gpubad._common.checks import check_number, check_positive
from gpubad._numerics.moments import centred
from gpubad._numerics.quantiles import robust_scale
from gpubad._numerics.spectra import frequencies, power, taper
from gpubad._numerics.windows import Windows
from gpubad.criteria._protocol import CannotRun, Context, Finding
from gpubad.criteria._verdicts import need_channels

_SEGMENT = 2048


@dataclass(frozen=True)
class PSD:
    """Log power in a band has a z-score above `threshold`, or the top band beats the lowest.

    The bands are `fmin` to 15, 15 to 30 and 30 to `fmax` Hz of a Welch spectrum of the low-passed
    signal. As in pyprep, a band's power is the sum of its bins' decibels. Not part of a preset.
    """

    threshold: float = 3.0
    fmin: float = 1.0
    fmax: float = 45.0
    name: ClassVar[str] = "psd"

    def __post_init__(self) -> None:
        check_positive("threshold", self.threshold)
        check_number("fmin", self.fmin, 0)
        check_number("fmax", self.fmax, self.fmin, above=True)

    def evaluate(self, context: Context) -> Finding:
        need_channels(context, 3)
        if self.fmax > context.sfreq / 2:
            raise CannotRun(f"fmax={self.fmax:g} Hz is above half the sampling rate; lower it")
        be, xp = context.backend, context.xp
        bands = self._band_powers(context)
        z = band_z(context, bands)
        excess = xp.max(z, axis=1)
        rising = bands[:, 2, :] > bands[:, 0, :]
        return Finding(
            (excess > self.threshold) | rising,
            xp.max(xp.abs(z), axis=1),
            "abnormal power spectrum (z = {score:.1f})",
            xp.maximum(excess / self.threshold, be.real(rising)),
            details={"bands": bands, "z": z, "rising": rising},
        )

    def _band_powers(self, context: Context) -> Array:
        """(items, 3, channels)"""
        be, xp = context.backend, context.xp
        length = min(_SEGMENT, context.shape[2])
        windows = Windows.consecutive(context.shape[2] // length, length)
        freqs = frequencies(length, context.sfreq)
        freqs = freqs[freqs <= self.fmax]

        def summed(x: Array) -> Array:
            return xp.sum(power(be, centred(be, x), "hamming", len(freqs)), axis=2)

        total = context.map_windows(summed, windows, "lowpass", total=True)
        sides = np.where((freqs == 0) | (freqs == context.sfreq / 2), 1.0, 2.0)
        density = sides / (len(windows) * context.sfreq * np.sum(taper("hamming", length) ** 2))
        unit = context.to_si(be.full((context.shape[0], 1, 1), 1.0), check=False)
        decibels = 10 * xp.log10(total * be.asarray(density) + 1e-36) + 20 * xp.log10(unit)
        member = (np.digitize(freqs, [15.0, 30.0])[:, None] == range(3)) & (freqs >= self.fmin)[
            :, None
        ]
        return xp.matrix_transpose(be.project(decibels, member.astype(float)))


def band_z(context: Context, values: Array) -> Array:
    """z-scores of (items, bands, channels) across usable channels; 0 without any spread."""
    scale = robust_scale(context.backend, values, context.usable[:, None, :])
    return context.xp.where(scale.degenerate[..., None], 0.0, scale.z(context.backend, values))
