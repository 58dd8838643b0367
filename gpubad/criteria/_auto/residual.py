"""What the neighbours do not explain, measured in every window."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.spectra import frequencies, near_mains, power, project
from gpubad.criteria._auto.neighborhood import neighborhood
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
    #: 2 to 15 Hz; 20 to 45 Hz; above 45 Hz; around 50 and 60 Hz and their harmonics.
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
            (freqs >= 2) & (freqs <= 15),
            (freqs >= 20) & (freqs < 45) & broadband,
            (freqs >= 45) & broadband,
            near_mains(freqs, 1.01 * step) & (freqs < 190),
        ]
    )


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

    def measure(x: Array) -> tuple[Array, ...]:
        # With its own offset and drift in, one neighbour would always be the median.
        trend = project(be, x, fit)
        rest = x - project(be, trend, line)
        rest -= peers.predict(context, rest)
        jump = xp.max(xp.abs(rest[..., lag:] - rest[..., :-lag]), axis=-1)
        return trend, jump, xp.sqrt(project(be, power(be, rest, "hann"), variance))

    trend, jump, spectrum = context.map_windows(measure, windows, "raw")
    return Residual(trend[..., 0], trend[..., 1], jump, *xp.unstack(spectrum, axis=-1))
