"""Signals of several rates, brought to one. A part is the same as that part of the whole."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from gpubad._backend.stored import Stored
from gpubad._common.errors import without_scipys_filters
from gpubad._input.edf.signals import Signals
from gpubad._input.names import auxiliary_kinds

#: Gives (channels, samples) from a first sample up to a last.
Reader = Callable[[int, int], np.ndarray]
# A sinc of this many slow samples a side, under this Kaiser window, is within 1e-4 of the true
# signal up to nine tenths of the Nyquist frequency.
_REACH, _KAISER = 32, 9.0


def holds_codes(names: Sequence[str], types: Sequence[str]) -> np.ndarray:
    """The channels that are triggers by their type or name."""
    kinds = auxiliary_kinds(names)
    return np.array(["stim" in (own, kinds.get(row)) for row, own in enumerate(types)], bool)


@dataclass(frozen=True, eq=False)
class OneRate:
    """A source of `count` samples a record. Nothing is filtered across the records `firsts`."""

    signals: Signals
    count: int
    codes: np.ndarray
    firsts: np.ndarray
    sequential = True
    array = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return (1, len(self.signals.counts), self.signals.records * self.count)

    def stores(self, rows: np.ndarray) -> bool:
        signals = self.signals
        return bool((signals.counts[rows] == self.count).all() and not signals.masked[rows].any())

    def stored(self, rows: np.ndarray, start: int, stop: int) -> Iterator[Stored]:
        return self.signals.stored(rows, start, stop)

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        counts = self.signals.counts[rows]
        if (counts == self.count).all():
            return self.signals.read(rows, start, stop)[None]
        out = np.empty((1, len(rows), stop - start))
        for count in np.unique(counts).tolist():
            own = rows[counts == count]
            read = self.resampled(partial(self.signals.read, own), own, count, self.count)
            out[0, counts == count] = read(start, stop)
        return out

    def resampled(self, read: Reader, rows: np.ndarray, count: int, wanted: int) -> Reader:
        """`read`, which gives `rows` at `count` samples a record, at `wanted` samples instead."""
        if count == wanted:
            return read
        edges = np.r_[self.firsts, self.signals.records]

        def read_resampled(start: int, stop: int) -> np.ndarray:
            cuts = np.clip(edges * wanted, start, stop).tolist()
            parts = [
                _resample(read, count, wanted, edges[run : run + 2] * count, a, b, self.codes[rows])
                for run, (a, b) in enumerate(itertools.pairwise(cuts))
                if a < b
            ]
            return np.hstack(parts)

        return read_resampled


def _resample(
    read: Reader, count: int, wanted: int, run: np.ndarray, start: int, stop: int, codes: np.ndarray
) -> np.ndarray:
    """Within one run, whose ends are held. So are codes, between which no value lies."""
    with without_scipys_filters():
        from scipy.signal import resample_poly

    up, down = (own // math.gcd(count, wanted) for own in (wanted, count))
    margin = -(-_REACH // min(up, down))
    first, last = start // up - margin, -(-stop // up) + margin
    x = read_at(read, np.clip(np.arange(first * down, last * down), run[0], run[1] - 1))
    y = resample_poly(x, up, down, axis=1, window=_sinc(up, down))
    y = y[:, start - first * up : stop - first * up]
    y[codes] = x[codes][:, np.arange(start, stop) * down // up - first * down]
    return np.asarray(y)


def read_at(read: Reader, samples: np.ndarray) -> np.ndarray:
    """These samples, which never go backwards."""
    first, last = int(samples[0]), int(samples[-1]) + 1
    block = read(first, last)
    return block if (np.diff(samples) == 1).all() else block[:, samples - first]


@lru_cache(maxsize=16)
def _sinc(up: int, down: int) -> np.ndarray:
    """Each phase keeps a constant exactly, since offsets can be a thousand times the signal."""
    slow = max(up, down)
    lags = np.arange(-_REACH * slow, _REACH * slow + 1)
    taps = np.sinc(lags / slow) * np.kaiser(len(lags), _KAISER)
    taps[(lags % slow == 0) & (lags != 0)] = 0
    return np.asarray(taps / np.bincount(lags % up, taps)[lags % up] / up)
