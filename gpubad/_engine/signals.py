"""Signals that are computed a block at a time and remember their last block.

When the recording fits in one block, that memory is what makes "filter once" true.
"""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._common.spans import pieces
from gpubad._engine.budget import Budget
from gpubad._numerics.fir import Fir, convolve, padding
from gpubad._numerics.moments import scrub


class Signal:
    def __init__(self, budget: Budget, depth: int) -> None:
        self.be, self.budget = budget.be, budget
        #: Deeper signals are read first, because they need wider margins of the others.
        self.depth = depth
        self._held: tuple[slice, slice, Array] | None = None

    def read(self, rows: slice, samples: slice) -> Array:
        if self._held is None or not (
            _covers(self._held[0], rows) and _covers(self._held[1], samples)
        ):
            self.forget()
            self._held = (rows, samples, self.compute(rows, samples))
        held_rows, held_samples, block = self._held
        return block[:, _within(held_rows, rows), _within(held_samples, samples)]

    @property
    def is_held(self) -> bool:
        return self._held is not None

    def hold(self, whole: Array) -> None:
        self._held = (slice(0, whole.shape[1]), slice(0, whole.shape[2]), whole)

    def forget(self) -> None:
        self._held = None

    def compute(self, rows: slice, samples: slice) -> Array:
        raise NotImplementedError


def _covers(outer: slice, inner: slice) -> bool:
    return bool(outer.start <= inner.start and inner.stop <= outer.stop)


def _within(outer: slice, inner: slice) -> slice:
    return slice(inner.start - outer.start, inner.stop - outer.start)


class Scrubbed(Signal):
    """Its parent without NaN or infinity, plus an optional level for each channel."""

    def __init__(self, parent: Signal, level: Array | None = None) -> None:
        super().__init__(parent.budget, parent.depth + 1)
        self._parent, self._level = parent, level

    def compute(self, rows: slice, samples: slice) -> Array:
        block = scrub(self.be, self._parent.read(rows, samples))
        return block if self._level is None else block + self._level[:, rows, :]


class _Stretch(NamedTuple):
    """Samples to filter: part of one span, or `repeats` whole spans of equal length."""

    wanted: slice
    span_start: int
    span_stop: int
    repeats: int


class Filtered(Signal):
    """A FIR filter that never reaches across the border of a span."""

    def __init__(self, parent: Signal, fir: Fir, spans: np.ndarray, beyond: Array) -> None:
        super().__init__(parent.budget, parent.depth + 1)
        self._parent, self._fir, self._spans, self._beyond = parent, fir, spans, beyond
        #: Where whole rows are written, if they are to stay.
        self.room: Array | None = None

    def compute(self, rows: slice, samples: slice) -> Array:
        be, xp, fir = self.be, self.be.xp, self._fir
        total = int(self._spans[-1, 1])
        wide = slice(max(0, samples.start - fir.reach), min(total, samples.stop + fir.reach))
        source = self._parent.read(rows, wide)
        beyond = self._beyond[:, rows, :, None]
        items, count = source.shape[:2]
        shape = (items, count, samples.stop - samples.start)
        out = be.empty(shape) if self.room is None else self.room[:, rows, :]

        def fill(task: tuple[slice, _Stretch]) -> None:
            some, (wanted, span_start, span_stop, repeats) = task
            first = max(span_start, wanted.start - fir.reach)
            last = min(span_stop, wanted.stop + fir.reach)
            x = source[:, some, _within(wide, slice(first, last))]
            lead = x.shape[:2]
            before, after = fir.reach - (wanted.start - first), fir.reach - (last - wanted.stop)
            x = xp.reshape(x, (*lead, repeats, -1))
            ends = padding(be, x, fir, before, after, beyond[:, some, ...])
            place = (slice(None), some, _within(samples, wanted))
            room = out[place][:, :, None, :] if be.on_host and repeats == 1 else None
            filtered = convolve(be, x, fir, room, ends)
            if filtered is not room:
                out[place] = xp.reshape(filtered, (*lead, -1))

        tile = self.budget.tile // items
        tasks = [
            (some, stretch)
            for stretch in self._stretches(samples, max(tile, 32 * fir.reach))
            for some in pieces(0, count, tile // self._padded_length(stretch))
        ]
        for _ in be.map(fill, tasks):
            pass
        return out

    def _padded_length(self, stretch: _Stretch) -> int:
        length = stretch.wanted.stop - stretch.wanted.start
        return int(length + 2 * self._fir.reach * stretch.repeats)

    def _stretches(self, samples: slice, longest: int) -> list[_Stretch]:
        spans = self._spans
        touched = spans[(spans[:, 1] > samples.start) & (spans[:, 0] < samples.stop)]
        found: list[_Stretch] = []
        for start, stop in touched.tolist():
            wanted = slice(max(start, samples.start), min(stop, samples.stop))
            last = found[-1] if found else None
            if (
                last is not None
                and wanted == slice(start, stop)
                and last.wanted == slice(last.span_start, last.span_stop)
                and last.span_stop - last.span_start == last.repeats * (stop - start)
                and self._padded_length(last) < longest
            ):
                found[-1] = _Stretch(
                    slice(last.span_start, stop), last.span_start, stop, last.repeats + 1
                )
            else:
                parts = pieces(wanted.start, wanted.stop, longest)
                found += [_Stretch(part, start, stop, 1) for part in parts]
        return found
