"""Keeps what held before a repair: no NaN in a good channel, and a baseline of zero."""

from typing import Any

import numpy as np

from gpubad._backend import backend_of, to_numpy
from gpubad._common.spans import epochs_touched, merge_spans, pieces, remaining_spans
from gpubad._repair.apply.edits import Filling, Shift, holes
from gpubad._repair.apply.sources import DonorSource

_BLOCK_SAMPLES = 1 << 22
# A baseline holds if the usual channel's mean in it is under this share of its size.
_ZERO = 1e-3


def fillings(
    source: DonorSource, second: int, segments: np.ndarray, cuts: np.ndarray, good: np.ndarray
) -> list[Filling]:
    """For the NaN that detection did not look at: in `segments`, and in scraps between them.
    A `second` has that many samples."""
    total = source.total
    sound = remaining_spans(total, segments, cuts)
    lengths = np.diff(sound)[:, 0]
    spans = merge_spans(np.vstack([segments, sound[lengths < min(second, lengths.max(initial=0))]]))
    if not len(spans) or not good.any():
        return []
    be, found = backend_of(source.unedited(0, 1)), []
    for start, stop in spans.tolist():
        parts = pieces(start, stop, max(1, _BLOCK_SAMPLES // len(good)))
        found.append(sum(be.count(holes(source.block(p.start, p.stop), good)) for p in parts))
    filled = []
    for number, row in np.argwhere(good & (be.to_host(be.xp.stack(found)) > 0)).tolist():
        start, stop = spans[number].tolist()
        sides = ((max(0, start - second), start + 1), (stop - 1, min(total, stop + second)))
        beside = np.concatenate([to_numpy(source.block(*side)[row, :]) for side in sides])
        beside = beside[np.isfinite(beside)]
        level = float(beside.mean()) if len(beside) else 0.0
        filled.append(Filling((row,), start, stop, good, level))
    return filled


def baseline_shifts(source: DonorSource, epochs: Any) -> list[Shift]:
    """For MNE Epochs whose baseline was zero, in the epochs that an edit has reached."""
    if getattr(epochs, "baseline", None) is None:
        return []
    changes, length, (low, high) = source.changes, len(epochs.times), epochs.baseline
    inside = epochs.times >= (-np.inf if low is None else low)
    inside &= epochs.times <= (np.inf if high is None else high)
    rows_in = {number: set(changes.replaced) for number in epochs_touched(changes.touched, length)}
    for row, spans in changes.spans().items():
        for number in epochs_touched(spans, length):
            rows_in[number].add(row)
    shifts = []
    for number, rows in rows_in.items() if inside.any() else ():
        start, stop = number * length, (number + 1) * length
        before = source.unedited(start, stop)
        with np.errstate(invalid="ignore"):
            held = np.abs(before[:, inside].mean(axis=1)) <= _ZERO * before.std(axis=1)
        if rows and 2 * held.sum() > len(held):  # a later filter undoes it
            levels = np.nan_to_num(changes.apply(before, start)[:, inside].mean(axis=1))
            shifts += [Shift((row,), start, stop, levels[row]) for row in rows]
    return shifts
