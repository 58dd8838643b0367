"""Keeps what held before a local repair: no NaN in a good channel, and a baseline of zero."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubad._backend import Array, backend_of, precision_of
from gpubad._common.spans import epochs_touched, merge_spans, remaining_spans
from gpubad._engine.budget import pieces
from gpubad._numerics.moments import masked_mean
from gpubad._repair.edits import EditedSource

_BLOCK_SAMPLES = 1 << 22
# A baseline holds if the usual channel's mean in it is under this share of its size.
_ZERO = 1e-3


def _holes(block: Array, good: np.ndarray) -> Array:
    """The samples that a channel lacks while most of the `good` ones are there."""
    be = backend_of(block)
    missing = ~be.xp.isfinite(block)
    return missing & (2 * be.count(missing & be.asarray(good)[:, None], axis=0) < int(good.sum()))


@dataclass(frozen=True, eq=False)
class Filling:
    """Within a bad segment there is nothing to interpolate from, so a level will do."""

    row: int
    start: int
    stop: int
    good: np.ndarray
    level: Array

    def apply(self, block: Array, first: int, last: int, origin: int) -> None:
        part = slice(first - origin, last - origin)
        holes = _holes(block[:, part], self.good)[self.row, :]
        block[self.row, part] = backend_of(block).xp.where(holes, self.level, block[self.row, part])


@dataclass(frozen=True, eq=False)
class Shift:
    row: int
    start: int
    stop: int
    level: Array

    def apply(self, block: Array, first: int, last: int, origin: int) -> None:
        part = slice(first - origin, last - origin)
        block[self.row, part] = block[self.row, part] - self.level


def fillings(
    source: EditedSource, second: int, segments: np.ndarray, cuts: np.ndarray, good: np.ndarray
) -> list[Filling]:
    """For the NaN that detection did not look at: in `segments`, and in scraps between them.
    A `second` has that many samples."""
    total = source.shape[2]
    sound = remaining_spans(total, segments, cuts)
    lengths = np.diff(sound)[:, 0]
    spans = merge_spans(np.vstack([segments, sound[lengths < min(second, lengths.max(initial=0))]]))
    if not len(spans) or not good.any():
        return []
    be, found = backend_of(source.array), []
    for start, stop in spans.tolist():
        parts = pieces(start, stop, max(1, _BLOCK_SAMPLES // len(good)))
        found.append(sum(be.count(_holes(source.block(p.start, p.stop), good)) for p in parts))
    filled = []
    for number, row in np.argwhere(good & (be.to_host(be.xp.stack(found)) > 0)).tolist():
        start, stop = spans[number].tolist()
        sides = ((max(0, start - second), start + 1), (stop - 1, min(total, stop + second)))
        beside = be.xp.concat([source.block(*side)[row, :] for side in sides])
        own = backend_of(beside, precision_of(beside))
        level = masked_mean(own, beside, be.xp.isfinite(beside))
        filled.append(Filling(row, start, stop, good, level))
    return filled


def baseline_shifts(
    source: EditedSource, epochs: Any, changed: dict[int, np.ndarray]
) -> list[Shift]:
    """For MNE Epochs whose baseline was zero, in the epochs that have `changed` in each row."""
    if getattr(epochs, "baseline", None) is None:
        return []
    length, (low, high) = len(epochs.times), epochs.baseline
    inside = (epochs.times >= (-np.inf if low is None else low)) & (
        epochs.times <= (np.inf if high is None else high)
    )
    rows_in: dict[int, list[int]] = {}
    for row, spans in changed.items() if inside.any() else ():
        for number in epochs_touched(spans, length):
            rows_in.setdefault(number, []).append(row)
    shifts = []
    for number, rows in sorted(rows_in.items()):
        start, stop = number * length, (number + 1) * length
        before, after = source.unedited(start, stop), source.block(start, stop)
        with np.errstate(invalid="ignore"):
            held = np.abs(before[:, inside].mean(axis=1)) <= _ZERO * before.std(axis=1)
        if 2 * held.sum() > len(held):  # a later filter undoes it
            levels = np.nan_to_num(after[:, inside].mean(axis=1))
            shifts += [Shift(row, start, stop, levels[row]) for row in rows]
    return shifts
