"""The frequency bands in which `auto` looks at a window."""

from enum import IntEnum
from functools import lru_cache, reduce
from itertools import pairwise
from operator import add, getitem

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.spectra import frequencies, near_mains, taper, within

# Blinks fill the first two, alpha the third and muscle the last two. A wrong gain changes all.
_EDGES_HZ = (0.5, 2.5, 7.5, 13.5, 19.5, 44.5, 125.0)


class Band(IntEnum):
    """Those between the edges, the mains with its harmonics, and what is slower than a window."""

    DELTA, THETA, ALPHA, BETA, MID, HIGH, MAINS, SLOW = range(8)


#: (bands, 1): those that muscle fills, and those with the mains.
FAST = np.isin(list(Band), (Band.MID, Band.HIGH))[:, None]
NOISE = FAST | np.isin(list(Band), Band.MAINS)[:, None]
# Two stretches of the mid band, each as wide as an EEG band.
_FAST_HZ = ((25.5, 31.5), (33.5, 39.5))
# A Hann taper spreads a line this many bins to each side.
_LINE_BINS = 2.01
# Amplifiers roll off just under half the sampling rate.
_USABLE_BANDWIDTH = 0.49
# Noise is white if its density is the same within this factor in two bands.
_WHITE = 1.25
# Muscle has a hump above 20 Hz. Other noise has at least this share of that density in theta.
_NO_HUMP = 0.7
# A window's trace is averaged down to this rate or a little more, which still shows a pop.
_TRACE_HZ = 60.0


def is_level(mid: Array, high: Array) -> Array:
    return (_WHITE * high > mid) & (high < _WHITE * mid)


class Bands:
    """For windows of one length and rate."""

    def __init__(self, length: int, sfreq: float) -> None:
        self._made_for = (length, sfreq)
        freqs = frequencies(length, sfreq)
        freqs = freqs[freqs < min(_EDGES_HZ[-1], _USABLE_BANDWIDTH * sfreq)]
        band = np.searchsorted(_EDGES_HZ, freqs) - 1
        band[near_mains(freqs, _LINE_BINS * sfreq / length) & (band >= Band.MID)] = Band.MAINS
        #: (bins, bands)
        self.members = (band[:, None] == np.arange(Band.MAINS + 1)).astype(float)
        #: How many bins each band has.
        self.widths: list[int] = self.members.sum(axis=0).astype(int).tolist()
        #: How many coefficients lie under the high band.
        self.low = 2 * int(np.sum(freqs < _EDGES_HZ[Band.HIGH]))
        #: The first band from which the rate leaves no bins, or else the high one.
        self.stop = int(np.flatnonzero(self.widths[: Band.HIGH])[-1]) + 1
        trace_step = max(1, min(int(sfreq / _TRACE_HZ), length // 8))
        narrow = [band == own for own in (Band.THETA, Band.ALPHA, Band.BETA)]
        narrow += [within(freqs, own) for own in _FAST_HZ]
        #: How many bins theta, alpha, beta and the two fast stretches have.
        self.narrow_widths = np.sum(narrow, axis=1)
        self._narrow = np.repeat(narrow, 2, axis=1).astype(float)
        longest = 2 * max(1, *self.narrow_widths.tolist())
        firsts = np.minimum(self._narrow.argmax(axis=1), 2 * len(freqs) - longest).tolist()
        self._stretches = [slice(first, first + longest) for first in firsts]
        self._inside = np.array([*map(getitem, self._narrow, self._stretches)])
        edges = (2 * np.searchsorted(freqs, _EDGES_HZ)).tolist()
        #: The coefficients between each two edges.
        self.columns = [slice(*pair) for pair in pairwise(edges)]
        self._sums = np.repeat(self.members, 2, axis=0)
        self._both = np.hstack([self._sums, self._narrow.T])
        self._parts: dict[int, np.ndarray] = {}
        # Scaled so that the squared coefficients sum to the variance.
        scaled = taper("hann", length) * (np.sqrt(16 / 3) / length)
        #: The arguments of `window_spectra`.
        self.transform = (scaled, len(self._sums), trace_step)

    def __repr__(self) -> str:
        return f"Bands{self._made_for}"

    def sums(self, be: Backend, products: Array) -> Array:
        """Each band's sum, in place of the first coefficients."""
        width = int(products.shape[-1])
        return be.project(products, self._parts.setdefault(width, self._sums[:width]))

    @formula
    def amplitudes(self, be: Backend, spectrum: Array) -> Array:
        """Of each band, and then of the `narrow` ones."""
        return be.xp.sqrt(be.project(spectrum * spectrum, self._both))

    def densities(self, amplitudes: Array, *bands: int) -> list[Array]:
        """From (..., bands, n): the amplitudes for each bin, which are level for white noise."""
        return [amplitudes[..., band, :] / max(self.widths[band], 1) ** 0.5 for band in bands]

    def no_muscle(self, amplitudes: Array) -> Array:
        theta, mid = self.densities(amplitudes, Band.THETA, Band.MID)
        return theta > _NO_HUMP * mid

    def is_white(self, sizes: Array) -> Array:
        return is_level(*self.densities(sizes, Band.MID, Band.HIGH)) & self.no_muscle(sizes)

    @formula
    def narrow(self, be: Backend, spectrum: Array, factors: Array) -> Array:
        """(..., 5, coefficients) of theta, alpha, beta and the fast stretches, padded with 0, and
        each times its factor."""
        each = be.xp.stack([spectrum[..., own] for own in self._stretches], axis=-2)
        return each * be.constant(self._inside) * factors[..., None]

    def beside_alpha(self, spectrum: Array) -> list[Array]:
        """The coefficients of theta and of beta, in which a healthy head is smoothest."""
        parts = (self.columns[own] for own in (Band.THETA, Band.BETA))
        return [spectrum[..., own] for own in parts if own.stop > own.start]

    @formula
    def eeg_product(self, be: Backend, a: Array, b: Array) -> Array:
        """Summed over those."""
        return reduce(add, map(be.vecdot, self.beside_alpha(a), self.beside_alpha(b)))


@lru_cache(maxsize=16)
def bands_for(length: int, sfreq: float) -> Bands:
    return Bands(length, sfreq)
