"""The repaired samples of one rate, read block by block, and changed as a format needs them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gpubad._backend.host import Block
from gpubad._backend.threads import ordered_map
from gpubad._common.checks import listing
from gpubad._common.spans import pieces
from gpubad._engine.lazy_reader import LazyReader
from gpubad._engine.progress import Progress
from gpubad._engine.recording import MappedSource
from gpubad._input.rates import OneRate, Reader, read_at
from gpubad._output.repaired import Repaired

#: About this many samples, over all channels, are held at a time.
BLOCK = 1 << 21
# So many blocks are worked on at once: the disk sets the pace by then, and each takes memory.
_MOST_BLOCKS = 4
# MNE does not say that its readers may be used by several threads.
_reading = threading.Lock()

Outcome = TypeVar("Outcome")


def in_parallel(function: Callable[[Any], Outcome], items: Sequence[Any]) -> Iterator[Outcome]:
    """In order; on several threads, within a session of the host's backend."""
    return ordered_map(function, items, _MOST_BLOCKS)


@dataclass(frozen=True, eq=False)
class Track:
    #: Among the channels that are written.
    rows: np.ndarray
    sfreq: float
    total: int
    #: Gives a new array each time.
    read: Reader
    #: Gives a mask of the samples that the repair has changed.
    changed: Reader
    #: How many rows are held while it is read, for a repair draws on all of them.
    width: int

    def read_lazily(self, start: int, stop: int) -> Block:
        """The same values. Whatever replaces `read` thereby makes them an array."""
        return (self.read.lazily if isinstance(self.read, _Mended) else self.read)(start, stop)

    @property
    def lazy_width(self) -> int:
        return self.read.lazy_width if isinstance(self.read, _Mended) else self.width

    def map_blocks(
        self,
        function: Callable[[int, int], Outcome],
        progress: Progress,
        length: int | None = None,
        every: int = 1,
    ) -> Iterator[Outcome]:
        """`function(start, stop)` for `every` block in turn, `in_parallel`."""
        parts = pieces(0, self.total, length or BLOCK // self.width)[::every]
        each = in_parallel(lambda part: function(part.start, part.stop), parts)
        for part, outcome in zip(parts, each, strict=True):
            yield outcome
            progress.advance(part.stop / self.total)

    def mapped(self, change: Callable[[np.ndarray, int, int], None]) -> "Track":
        """With `change(block, start, stop)` made in place."""

        def read(start: int, stop: int) -> np.ndarray:
            block = self.read(start, stop)
            change(block, start, stop)
            return block

        return replace(self, read=read)

    def divided(self, by: np.ndarray) -> "Track":
        """`by` has a number for each channel that is written."""

        def divide(block: np.ndarray, start: int, stop: int) -> None:
            block /= by[self.rows, None]

        return self.mapped(divide) if (by[self.rows] != 1).any() else self

    def spread(self, old: np.ndarray, new: np.ndarray, total: int) -> "Track":
        """With the runs that begin at the seconds `old` beginning at `new`, and `total` samples.

        Where a run ends early its last values are held, so that no trigger seems to fire.
        """
        firsts, places = (np.round(own * self.sfreq).astype(np.int64) for own in (old, new))
        if total == self.total:
            return self
        lasts = np.r_[firsts[1:], self.total] - 1

        def read(source: Reader, start: int, stop: int) -> np.ndarray:
            samples = np.arange(start, stop)
            run = np.searchsorted(places, samples, "right") - 1
            return read_at(source, np.minimum(samples - places[run] + firsts[run], lasts[run]))

        return replace(
            self, total=total, read=partial(read, self.read), changed=partial(read, self.changed)
        )


def at_own_rates(repaired: Repaired, written: np.ndarray | None = None) -> list[Track]:
    """Of all the channels that are written, or of those among them."""
    written = np.arange(len(repaired.kept)) if written is None else written
    recording, kept = repaired.recording, np.array(repaired.kept)[written]
    source, total = recording.source, recording.source.shape[2]
    if not isinstance(source, OneRate) or (source.signals.counts == source.count).all():
        read, changed = _Mended(repaired, kept), _changed(repaired, kept, 1.0)
        return [Track(written, recording.sfreq, total, read, changed, read.width)] * bool(len(kept))
    counts = source.signals.counts[kept]
    return [
        _of_one_rate(repaired, source, written[counts == count], count)
        for count in np.unique(counts).tolist()
    ]


def at_one_rate(repaired: Repaired) -> tuple[Track, list[str]]:
    """At the highest rate, so that no sample is left out; and what that does not keep."""
    *slower, fastest = tracks = at_own_rates(repaired)
    source, kept = repaired.recording.source, np.array(repaired.kept)
    if not slower or not isinstance(source, OneRate):
        return fastest, []
    counts = [int(source.signals.counts[kept[track.rows[0]]]) for track in tracks]
    readers = [
        source.resampled(track.read, kept[track.rows], count, counts[-1])
        for track, count in zip(tracks, counts, strict=True)
    ]

    def read(start: int, stop: int) -> np.ndarray:
        block = np.empty((len(kept), stop - start))
        for track, own in zip(tracks, readers, strict=True):
            block[track.rows] = own(start, stop)
        return block

    changed = _changed(repaired, kept, counts[-1] / source.count)
    rates = listing(f"{track.sfreq:g}" for track in slower)
    loss = f"The signals at {rates} Hz are resampled to the fastest ones' {fastest.sfreq:g} Hz."
    return Track(np.arange(len(kept)), fastest.sfreq, fastest.total, read, changed, len(kept)), [
        loss
    ]


class _Mended:
    """A `Reader` of these rows of the repaired recording."""

    def __init__(self, repaired: Repaired, rows: np.ndarray) -> None:
        self._repaired, self._rows = repaired, rows
        self._source, self._lazy = repaired.recording.source, LazyReader(repaired.recording.source)
        self._changes = np.vstack([np.empty((0, 2), np.int64), *repaired.changes.values()])
        self.lazy_width, channels = self._lazy.width, self._source.shape[1]
        self._few = 2 * len(rows) < channels
        self.width = min(max(self.lazy_width, 2 * len(rows)), channels)

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return np.asarray(self.lazily(start, stop)) if self._few else self._in_full(start, stop)

    def lazily(self, start: int, stop: int) -> Block:
        if (block := self._lazy(start, stop)) is None:
            return self._in_full(start, stop)
        self._mend(block, start, stop)
        return block.view(self._rows)

    def _in_full(self, start: int, stop: int) -> np.ndarray:
        source = self._source
        with nullcontext() if isinstance(source, MappedSource) else _reading:
            block = source.read(np.arange(source.shape[1]), start, stop)[0]
        block = np.array(block, float, order="C", copy=None if source.array is None else True)
        self._mend(block, start, stop)
        return np.asarray(block if len(self._rows) == len(block) else block[self._rows])

    def _mend(self, block: Block, start: int, stop: int) -> None:
        if ((self._changes[:, 0] < stop) & (self._changes[:, 1] > start)).any():
            self._repaired.mend(block, start)


def _changed(repaired: Repaired, rows: np.ndarray, factor: float) -> Reader:
    """For `rows` at `factor` times the rate at which they were judged."""
    spans = {
        number: np.round(repaired.changes[row] * factor).astype(np.int64)
        for number, row in enumerate(rows.tolist())
        if row in repaired.changes
    }

    def changed(start: int, stop: int) -> np.ndarray:
        mask = np.zeros((len(rows), stop - start), bool)
        for number, own in spans.items():
            for first, last in own[(own[:, 0] < stop) & (own[:, 1] > start)].tolist():
                mask[number, max(first - start, 0) : last - start] = True
        return mask

    return changed


def _of_one_rate(repaired: Repaired, source: OneRate, written: np.ndarray, count: int) -> Track:
    """Untouched samples come straight from the file, and only repaired ones are resampled."""
    rows, signals = np.array(repaired.kept)[written], source.signals
    changed = _changed(repaired, rows, count / source.count)
    mended = source.resampled(_Mended(repaired, rows), rows, source.count, count)

    width = max(len(rows), source.shape[1] * source.count // count)

    def read(start: int, stop: int) -> np.ndarray:
        block, mask = signals.read(rows, start, stop), changed(start, stop)
        return np.where(mask, mended(start, stop), block) if mask.any() else block

    return Track(written, count / signals.seconds, signals.records * count, read, changed, width)
