"""Power spectra of windows, and the band sums and slopes taken from them."""

from functools import lru_cache

import numpy as np

from gpubad._backend import Array, Backend
from gpubad._numerics.moments import masked_mean, ratio


def frequencies(length: int, sfreq: float) -> np.ndarray:
    return np.fft.rfftfreq(length, 1.0 / sfreq)


@lru_cache(maxsize=32)
def taper(kind: str, length: int) -> np.ndarray:
    """A periodic "hann" or "hamming" window."""
    return (np.hanning if kind == "hann" else np.hamming)(length + 1)[:-1]


def power(be: Backend, x: Array, window: str | None = None, bins: int | None = None) -> Array:
    """Squared magnitudes of the first `bins` Fourier coefficients of each row, unscaled."""
    xp = be.xp
    spectrum = be.rfft(x if window is None else x * be.constant(taper(window, x.shape[-1])))
    magnitude = xp.abs(spectrum if bins is None else spectrum[..., :bins])
    return magnitude * magnitude


def within(freqs: np.ndarray, *bands: tuple[float, float]) -> np.ndarray:
    return np.any([(freqs >= low) & (freqs <= high) for low, high in bands], axis=0)


def near_mains(
    freqs: np.ndarray, width: float, mains: tuple[float, ...] = (50.0, 60.0)
) -> np.ndarray:
    """Which frequencies lie within `width` of a mains frequency or one of its harmonics."""
    base = np.array(mains, float)[:, None]
    return np.any(np.abs(freqs - np.maximum(np.round(freqs / base), 1) * base) <= width, axis=0)


def slope_weights(be: Backend, freqs: np.ndarray, used: Array) -> Array:
    """Weights that turn log power into its least-squares slope over the `used` frequencies."""
    logs = be.asarray(np.log(np.maximum(freqs, 1e-9)))
    spread = be.xp.where(used, logs - masked_mean(be, logs, used)[..., None], 0.0)
    return ratio(be, spread, be.vecdot(spread, spread)[..., None])


@lru_cache(maxsize=16)
def band_basis(length: int, sfreq: float, *bands: tuple[float, float]) -> np.ndarray:
    """Columns that turn a window into Hann-tapered Fourier coefficients within `bands`, in Hz.

    They are blind to offsets and linear trends, and scaled so that the squared coefficients
    sum to the band's variance. For a narrow band this product is much cheaper than an FFT.
    """
    freqs = frequencies(length, sfreq)
    inside = freqs[within(freqs, *bands) & (freqs < sfreq / 2)]
    phase = 2 * np.pi * np.outer(np.arange(length) / sfreq, inside)
    basis = np.hstack([np.cos(phase), np.sin(phase)]) * taper("hann", length)[:, None]
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, length), 2))[0]
    return (basis - trends @ (trends.T @ basis)) * (np.sqrt(16 / 3) / length)
