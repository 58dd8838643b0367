"""The frequency bands in which `auto` looks at a window."""

from enum import IntEnum
from functools import lru_cache
from itertools import pairwise

import numpy as np

from gpubad._backend import Array, Backend
from gpubad._numerics.spectra import frequencies, near_mains, taper

# Blinks fill the first three, alpha the fourth and muscle the last two. A wrong gain changes all.
_EDGES_HZ = (-1.0, 0.5, 2.5, 7.5, 13.5, 19.5, 44.5, 79.5)
# A Hann taper spreads a line this many bins to each side.
_LINE_BINS = 2.01
# Amplifiers roll off just under half the sampling rate.
_USABLE_BANDWIDTH = 0.49
# A window's trace is averaged down to this rate or a little more, which still shows a pop.
_TRACE_HZ = 60.0
# Between these frequencies, the EEG's power falls about as they rise.
_FALLING_HZ = (1.0, 16.0)


class Band(IntEnum):
    """Those between the edges, and the mains with its harmonics."""

    SLOW, DELTA, THETA, ALPHA, BETA, MID, HIGH, MAINS = range(8)


#: The bands that hold most of the EEG, and least of the eyes and muscles.
EEG = slice(Band.THETA, Band.MID)


class Bands:
    """For windows of one length and rate. A bin has two coefficients, real and imaginary."""

    def __init__(self, length: int, sfreq: float) -> None:
        self.length, self._sfreq = length, sfreq
        freqs = frequencies(length, sfreq)
        freqs = freqs[freqs < min(_EDGES_HZ[-1], _USABLE_BANDWIDTH * sfreq)]
        band = np.searchsorted(_EDGES_HZ, freqs) - 1
        band[near_mains(freqs, _LINE_BINS * sfreq / length) & (band >= Band.MID)] = Band.MAINS
        #: (bins, bands)
        self.members = (band[:, None] == np.arange(len(Band))).astype(float)
        #: How many bins each band has.
        self.widths = self.members.sum(axis=0)
        #: Turns a band's power into its mean for each hertz.
        self.to_density = (length / sfreq) / np.maximum(self.widths, 1)

        edges = (2 * np.searchsorted(freqs, _EDGES_HZ[: Band.HIGH + 1])).tolist()
        #: The coefficients under the high band, and those of the `EEG` bands.
        self.low = edges[-1]
        self.eeg = slice(edges[Band.THETA], edges[Band.MID])
        #: The coefficients of each of those bands.
        self.columns = [slice(*pair) for pair in pairwise(edges)]
        #: The same with the first two as one: a regression needs more than one bin.
        self.groups = [slice(0, edges[Band.THETA]), *self.columns[Band.THETA :]]
        #: The frequency of each coefficient, and what levels the EEG's falling spectrum.
        self.hertz = np.repeat(freqs, 2)
        self.whitening = np.sqrt(self.hertz[self.eeg])

        self._sums = np.repeat(self.members, 2, axis=0)
        self._low_sums = self._sums[: self.low, : Band.HIGH]
        self._levelling = np.clip(self.hertz[: self.low], *_FALLING_HZ) ** 2
        # Scaled so that the squared coefficients sum to the variance.
        scaled = taper("hann", length) * (np.sqrt(16 / 3) / length)
        trace_step = max(1, min(int(sfreq / _TRACE_HZ), length // 8))
        #: The arguments of `window_spectra`.
        self.transform = (scaled, len(self._sums), trace_step)

    def __repr__(self) -> str:
        return f"Bands({self.length}, {self._sfreq})"

    def power(self, be: Backend, coefficients: Array) -> Array:
        """Of each band."""
        return be.project(coefficients * coefficients, self._sums)

    def low_power(self, be: Backend, coefficients: Array) -> Array:
        """Of each band under the high one, from the `low` coefficients."""
        return be.project(coefficients * coefficients, self._low_sums)

    def at_peaks(self, be: Backend, peaked: Array, other: Array) -> Array:
        """(..., 2): the product of two `low` spectra where the first has its peaks, under the
        theta band and from it. Cubing leaves little else of the first."""
        # Band by band, so that a kernel takes these sums in the same loops as the powers.
        levelled = peaked * peaked * peaked * be.constant(self._levelling)
        each = be.project(levelled * other, self._low_sums)
        parts = each[..., : Band.THETA], each[..., Band.THETA :]
        return be.xp.stack([be.xp.sum(own, axis=-1) for own in parts], axis=-1)


@lru_cache(maxsize=16)
def bands_for(length: int, sfreq: float) -> Bands:
    return Bands(length, sfreq)
