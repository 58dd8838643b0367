"""The signal that `auto` analyses, and the frequency bands in which it looks at it."""

from functools import lru_cache

import numpy as np

from gpubad._backend import Array, Backend
from gpubad._numerics.moments import scrub
from gpubad._numerics.shapes import thinned
from gpubad._numerics.spectra import band_basis, frequencies, near_mains, project, taper, within

# No fault needs more bandwidth than this rate has. Averaging down to it keeps white noise white.
_ENOUGH_HZ = 250.0
# In working units, where EEG is about 1: products of powers then stay within float32.
_LARGEST_SAMPLE = 1e7
#: Blinks fill the first, alpha the second and muscle the third. A wrong gain changes all alike.
EEG_BANDS = ((2.5, 7.5), (7.51, 13.49), (13.5, 18.5))
#: Too fast for most EEG, and under every mains frequency.
MID_BAND = (20.0, 44.99)
#: Two stretches of it, each as wide as an EEG band.
FAST_BANDS = ((25.5, 31.5), (33.5, 39.5))
# Harmonics of the mains above this are too weak to matter.
_HIGHEST_HUM_HZ = 190.0
# A Hann taper spreads a line over three bins, and a strong one leaks into two more on each side.
_LINE_BINS, _LEAK_BINS = 1.01, 3.0
# Amplifiers roll off just under half the sampling rate.
_USABLE_BANDWIDTH = 0.49
#: A band with fewer bins than this says nothing.
FEWEST_BINS = 3
#: The columns of `Bands.amplitudes`.
THETA, ALPHA, BETA, MID, HIGH, MAINS = range(6)


class Bands:
    """For windows of one length and rate."""

    def __init__(self, length: int, sfreq: float) -> None:
        self.factor = max(1, min(int(sfreq / _ENOUGH_HZ), length // 8))
        self.length, self.sfreq = length // self.factor, sfreq / self.factor
        freqs, step = frequencies(self.length, self.sfreq), self.sfreq / self.length
        clear = ~near_mains(freqs, _LEAK_BINS * step) & (freqs < _USABLE_BANDWIDTH * self.sfreq)
        members = np.column_stack(
            [
                *(within(freqs, band) for band in EEG_BANDS),
                within(freqs, MID_BAND) & clear,
                (freqs > MID_BAND[1]) & clear,
                near_mains(freqs, _LINE_BINS * step) & (freqs < _HIGHEST_HUM_HZ),
            ]
        )
        #: How many bins each band has.
        self.widths: list[int] = members.sum(axis=0).tolist()
        self._members = np.repeat(members, 2, axis=0).astype(float)
        # Scaled so that the squared coefficients sum to the variance.
        self._taper = taper("hann", self.length) * (np.sqrt(16 / 3) / self.length)

    def bins(self, band: tuple[float, float]) -> int:
        return int(band_basis(self.length, self.sfreq, band).shape[1]) // 2

    def has(self, band: tuple[float, float]) -> bool:
        return band[1] < _USABLE_BANDWIDTH * self.sfreq and self.bins(band) > 0

    def thin(self, be: Backend, x: Array) -> Array:
        """Windows at the lower rate, with zero for NaN and infinity."""
        return scrub(be, thinned(be, x, self.factor), _LARGEST_SAMPLE)

    def spectrum(self, be: Backend, detrended: Array) -> Array:
        """Tapered Fourier coefficients in place of the samples, real and imaginary by turns."""
        return be.interleaved(be.rfft(detrended * be.constant(self._taper)))

    def amplitudes(self, be: Backend, spectrum: Array) -> Array:
        """The SD in each of the six bands, in place of the coefficients."""
        return be.xp.sqrt(project(be, spectrum * spectrum, self._members))

    def density(self, amplitude: Array, band: int) -> Array:
        """The amplitude for each bin, which white noise makes the same in every band."""
        return amplitude / max(self.widths[band], 1) ** 0.5

    def coefficients(self, be: Backend, x: Array, *bands: tuple[float, float]) -> Array:
        """(..., bands, coefficients), in place of the samples. Narrow bands end in zeros."""
        flat = project(be, x, _padded_basis(self.length, self.sfreq, bands))
        return be.xp.reshape(flat, (*x.shape[:-1], len(bands), -1))


@lru_cache(maxsize=16)
def bands_for(length: int, sfreq: float) -> Bands:
    return Bands(length, sfreq)


@lru_cache(maxsize=16)
def _padded_basis(length: int, sfreq: float, bands: tuple[tuple[float, float], ...]) -> np.ndarray:
    parts = [band_basis(length, sfreq, band) for band in bands]
    width = max(1, *(part.shape[1] for part in parts))
    return np.hstack([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts])
