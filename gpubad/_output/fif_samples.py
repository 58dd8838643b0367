"""Hands MNE's writer the repaired samples, which other threads make ready while it writes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from gpubad._backend.host import pack
from gpubad._engine.progress import Progress
from gpubad._output import tracks
from gpubad._output.rounding import Survey
from gpubad._output.tracks import Track


class Feed:
    """For a file of that `kind` of number. Whatever is read is added to `survey`."""

    def __init__(self, track: Track, kind: str, progress: Progress, survey: Survey | None) -> None:
        self.track, self._progress, self._survey = track, progress, survey
        self._dtype = np.dtype(">f4" if kind == "single" else float)
        self._first, self._block, self._scales = 0, np.empty((0, 0)), np.empty(0)
        self._next: Iterator[tuple[int, np.ndarray, Survey | None]] = iter(())

    def _count(self, seen: Survey | None, stop: int) -> None:
        if self._survey and seen:
            self._survey.merge(self.track.rows, seen)
        self._progress.advance(stop / self.track.total)

    def read(self, start: int, stop: int) -> np.ndarray:
        block = self.track.read(start, stop)
        self._count(self._survey and Survey.of_block(block, self.track.total), stop)
        return block

    def _blocks_from(self, start: int, length: int, scales: np.ndarray) -> Iterator[Any]:
        # Packed, a sample mostly takes half a float.
        width = max(self.track.lazy_width, len(self.track.rows) // 2)
        size, total = max(1, tracks.BLOCK // width // length) * length, self.track.total

        def prepare(first: int) -> tuple[int, np.ndarray, Survey | None]:
            block = self.track.read_lazily(first, min(first + size, total))
            packed = pack(block, scales, self._dtype)
            return first, packed.columns, self._survey and Survey.of_block(block, total, packed)

        return tracks.in_parallel(prepare, range(start, total, size))

    def _holds(self, start: int, stop: int, scales: np.ndarray) -> bool:
        within = self._first <= start and stop <= self._first + len(self._block)
        return within and np.array_equal(scales, self._scales)

    def packed(self, start: int, stop: int, scales: np.ndarray) -> np.ndarray:
        """Divided by `scales`. Quick if asked for ranges of one length, in order."""
        if not self._holds(start, stop, scales):
            self._first, self._block, seen = next(self._next, (0, np.empty((0, 0)), None))
            if not self._holds(start, stop, scales):
                self._next, self._scales = self._blocks_from(start, stop - start, scales), scales
                self._first, self._block, seen = next(self._next)
            self._count(seen, stop)
        return self._block[start - self._first : stop - self._first].T


@dataclass(frozen=True)
class _Spare:
    """An array that nobody else needs, and that is itself the copy which MNE's writer asks for."""

    array: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.array, dtype)

    def astype(self, dtype: Any) -> np.ndarray:
        """For a file of integers."""
        return self.array.astype(dtype)


@dataclass(frozen=True)
class _Buffer:
    """MNE's writer divides each buffer by the channels' scales, narrows it and turns it over, on
    its one thread. Here the division gives all that ready made. To any other use it is an array."""

    feed: Feed
    start: int
    stop: int
    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.feed.track.rows), self.stop - self.start

    def __truediv__(self, scales: np.ndarray) -> _Spare:
        return _Spare(self.feed.packed(self.start, self.stop, scales.flatten()))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.feed.read(self.start, self.stop), dtype)


class Computed(mne.io.BaseRaw):
    def __init__(self, info: Any, first: int, feed: Feed) -> None:
        extras, last = ({"feed": feed, "first": first},), first + feed.track.total - 1
        super().__init__(info, False, (first,), (last,), raw_extras=extras)

    @property
    def times(self) -> np.ndarray:
        """MNE's own way loads Numba, where that is installed."""
        return np.arange(self.n_times) / self.info["sfreq"]

    def __getitem__(self, item: Any) -> Any:
        """The writer asks so for each buffer."""
        picks, part = item
        if not np.array_equal(picks, range(len(self.ch_names))) or not isinstance(part, slice):
            return super().__getitem__(item)
        start, stop = int(part.start), int(part.stop)
        times = np.arange(start, stop) / self.info["sfreq"]
        return _Buffer(self._raw_extras[0]["feed"], start, stop), times

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        feed, first = self._raw_extras[fi]["feed"], self._raw_extras[fi]["first"]
        data[:] = feed.read(start - first, stop - first)[idx]
