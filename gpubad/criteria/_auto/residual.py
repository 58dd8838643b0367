"""What the neighbours do not explain, measured in every window."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.correlation import row_correlation
from gpubad._numerics.moments import peak_to_peak, rms
from gpubad._numerics.spectra import frequencies, near_mains, power, project, within
from gpubad.criteria._auto.neighborhood import EEG_BANDS, neighborhood
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._protocol import Context

# A pop rises within this time; a blink takes ten times as long.
_RISE_SECONDS = 0.012


class Residual(NamedTuple):
    """(items, channels, windows): the channel's own trend, then amplitudes of its residual."""

    mean: Array
    #: The change across the window of a fitted line.
    tilt: Array
    #: The largest change within the rise time of a pop.
    jump: Array
    #: Peak to peak.
    extent: Array
    #: The RMS of such changes in the third most restless tenth of the window.
    unrest: Array
    #: With the prediction. Near 1 for what the neighbours see too, only smaller.
    correlation: Array
    #: The EEG bands; 20 to 45 Hz; above 45 Hz; around 50 and 60 Hz and their harmonics.
    low: Array
    mid: Array
    high: Array
    mains: Array


def bands(length: int, sfreq: float) -> np.ndarray:
    """(bins, 4): which bins belong to the low, mid, high and mains bands."""
    freqs = frequencies(length, sfreq)
    step = sfreq / length
    broadband = ~near_mains(freqs, 3 * step) & (freqs < 0.49 * sfreq)
    return np.column_stack(
        [
            within(freqs, *EEG_BANDS),
            (freqs >= 20) & (freqs < 45) & broadband,
            (freqs >= 45) & broadband,
            near_mains(freqs, 1.01 * step) & (freqs < 190),
        ]
    )


def densities(context: Context) -> tuple[Array, Array, Array, Array]:
    """The four bands' amplitudes for each bin, which white noise raises equally."""
    rest = context.shared(residual)
    widths = bands(context.shared(survey).windows.length, context.sfreq).sum(axis=0)
    low, mid, high, mains = (
        band / max(int(width), 1) ** 0.5 for band, width in zip(rest[-4:], widths, strict=True)
    )
    return low, mid, high, mains


def residual(context: Context) -> Residual:
    be, xp = context.backend, context.xp
    windows = context.shared(survey).windows
    peers = context.shared(neighborhood).peers
    length = windows.length
    ramp = np.linspace(-0.5, 0.5, length)
    fit = np.column_stack([np.full(length, 1 / length), ramp / (ramp @ ramp)])
    line = np.vstack([np.ones(length), ramp])
    variance = bands(length, context.sfreq) * (16 / 3 / length**2)
    lag = max(1, round(_RISE_SECONDS * context.sfreq))
    part = max(1, (length - lag) // 10)

    def measure(x: Array) -> tuple[Array, ...]:
        # With its own offset and drift in, one neighbour would always be the median.
        trend = project(be, x, fit)
        rest = x - project(be, trend, line)
        predicted = peers.predict(context, rest)
        rest -= predicted
        change = rest[..., lag:] - rest[..., :-lag]
        jump = xp.maximum(xp.max(change, axis=-1), -xp.min(change, axis=-1))
        parts = be.sort(rms(be, be.frames(change, part, part)))
        unrest = parts[..., max(0, parts.shape[-1] - 3)]
        shared = row_correlation(be, rest, predicted, centre=False)
        return (
            trend,
            jump,
            peak_to_peak(be, rest),
            unrest,
            shared,
            xp.sqrt(project(be, power(be, rest, "hann"), variance)),
        )

    trend, *shape, spectrum = context.map_windows(measure, windows, "raw")
    return Residual(*xp.unstack(trend, axis=-1), *shape, *xp.unstack(spectrum, axis=-1))
