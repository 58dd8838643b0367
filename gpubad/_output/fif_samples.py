"""Hands MNE's writer the repaired samples, which other threads make ready while it writes."""

from collections.abc import Callable, Iterator
from typing import Any

import mne
import numpy as np

from gpubad._backend import backend_of
from gpubad._backend.host import turn
from gpubad._engine.progress import Progress
from gpubad._output import tracks
from gpubad._output.rounding import Survey
from gpubad._output.tracks import Track


def _turned(block: np.ndarray) -> np.ndarray:
    """In the file's order, which MNE would otherwise make on its one thread."""
    out: np.ndarray = backend_of(None, "float64").empty(block.shape[::-1])
    turn(block, np.ones(len(out)), out)
    return out.T


class Feed:
    """A reader that expects to be asked for ranges of one length, in order. The blocks that it
    takes them from are added to `survey`."""

    def __init__(self, track: Track, progress: Progress, survey: Survey | None) -> None:
        self._track, self._progress, self._survey = track, progress, survey
        self._first, self._block = 0, np.empty((0, 0))
        self._next: Iterator[tuple[int, np.ndarray, Survey | None]] = iter(())

    def _blocks_from(self, start: int, length: int) -> Iterator[Any]:
        track = self._track
        size = max(1, tracks.BLOCK // track.width // length) * length

        def prepare(first: int) -> tuple[int, np.ndarray, Survey | None]:
            block = track.read(first, min(first + size, track.total))
            return first, _turned(block), self._survey and Survey.of_block(block)

        return tracks.in_parallel(prepare, range(start, track.total, size))

    def _holds(self, start: int, stop: int) -> bool:
        return self._first <= start and stop <= self._first + self._block.shape[1]

    def __call__(self, start: int, stop: int) -> np.ndarray:
        if not self._holds(start, stop):
            self._first, self._block, seen = next(self._next, (0, np.empty((0, 0)), None))
            if not self._holds(start, stop):
                self._next = self._blocks_from(start, stop - start)
                self._first, self._block, seen = next(self._next)
            if self._survey and seen:
                self._survey.merge(self._track.rows, seen)
            self._progress.advance(stop / self._track.total)
        return self._block[:, start - self._first : stop - self._first]


class Computed(mne.io.BaseRaw):
    def __init__(self, info: Any, first: int, total: int, read: Callable[[int, int], Any]) -> None:
        extras = ({"read": read, "first": first},)
        super().__init__(info, False, (first,), (first + total - 1,), raw_extras=extras)

    @property
    def times(self) -> np.ndarray:
        """MNE's own way loads Numba, where that is installed."""
        return np.arange(self.n_times) / self.info["sfreq"]

    def __getitem__(self, item: Any) -> Any:
        """The writer asks so for each buffer. MNE's own way would copy it once more."""
        picks, part = item
        if not np.array_equal(picks, range(len(self.ch_names))) or not isinstance(part, slice):
            return super().__getitem__(item)
        start, stop = int(part.start), int(part.stop)
        return self._raw_extras[0]["read"](start, stop), np.arange(start, stop) / self.info["sfreq"]

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        read, first = self._raw_extras[fi]["read"], self._raw_extras[fi]["first"]
        data[:] = read(start - first, stop - first)[idx]
