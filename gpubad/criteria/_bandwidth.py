"""Which frequencies carry signal at all, so that no criterion judges a filter's stop band."""

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.moments import centred
from gpubad._numerics.quantiles import median
from gpubad._numerics.spectra import frequencies, power
from gpubad._numerics.windows import Windows
from gpubad.criteria._protocol import Context

# EEG falls about 25 dB from the beta band to 100 Hz; a stop band lies far lower.
_STOP_BAND = 1e-4


def spread_out(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` indices, evenly spaced."""
    kept = min(count, most)
    return (2 * np.arange(kept) + 1) * count // (2 * kept)


def passband(context: Context, spectrum: Array, freqs: np.ndarray) -> Array:
    """(items, bins): where the typical `spectrum` (items, bins) is in no stop band."""
    be = context.backend
    level = median(be, spectrum, be.asarray((freqs >= 4) & (freqs <= 24)))
    return spectrum > _STOP_BAND * level[:, None]


def sampled_passband(context: Context, windows: Windows, signal: str, bins: int) -> Array:
    """`passband` of the first `bins` bins, from a few of the windows."""
    be, xp = context.backend, context.xp
    sample = Windows(windows.starts[spread_out(len(windows), 9)], windows.length)
    spectra = context.map_windows(lambda x: power(be, centred(be, x), "hann", bins), sample, signal)
    each = median(be, xp.permute_dims(spectra, (0, 3, 1, 2)))
    typical = median(be, each, context.usable[:, None, :])
    return passband(context, typical, frequencies(windows.length, context.sfreq)[:bins])
