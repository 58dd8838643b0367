"""Turns inverted channels back and exchanges swapped ones, if they then pass."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, cast

import numpy as np

from gpubad._backend import Array, backend_of, to_numpy
from gpubad._backend.stored import Stored
from gpubad._common.limits import REPAIR_MEMORY
from gpubad._common.spans import in_samples, merge_spans
from gpubad._detect.detect import judge
from gpubad._engine.outcome import Outcome
from gpubad._engine.recording import MappedSource, Recording
from gpubad._repair.edits import Edit, EditedSource, apply_edits
from gpubad._repair.interpolation import predict
from gpubad._repair.weights import Interpolator

# A restored channel may still pop now and then, for under this share of the time.
_BRIEF = 0.05
# Plugs are changed seldom: stretches this close are one, and its ends lie within half of this.
_GAP_SECONDS = 6.0


@dataclass(frozen=True)
class Restoration:
    """One row is negated; two are exchanged."""

    rows: tuple[int, ...]
    start: int
    stop: int

    def apply(self, block: Array, first: int, last: int, origin: int) -> None:
        part = slice(first - origin, last - origin)
        if len(self.rows) == 1:
            block[self.rows[0], part] = -block[self.rows[0], part]
            return
        a, b = self.rows
        kept = backend_of(block).copy(block[a, part])
        block[a, part] = block[b, part]
        block[b, part] = kept


class _Rewired(EditedSource):
    """A mapped file with its restorations, which only say which row is read, and with what sign."""

    def __init__(self, source: Any, edits: list[Edit]) -> None:
        super().__init__(source, edits)
        self._mapped: MappedSource = source

    def stores(self, rows: np.ndarray) -> bool:
        involved = [row for own in self.edits for row in cast(Restoration, own).rows]
        return self._mapped.stores(np.union1d(rows, involved))

    def stored(self, rows: np.ndarray, start: int, stop: int) -> Iterator[Stored]:
        edges = [
            edge for own in self.edits for edge in (own.start, own.stop) if start < edge < stop
        ]
        for first, last in pairwise(sorted({start, stop, *edges})):
            wiring = apply_edits(self.edits, np.arange(1, self.shape[1] + 1)[:, None], first)[rows]
            for part in self._mapped.stored(np.abs(wiring[:, 0]) - 1, first, last):
                yield part._replace(gains=part.gains * np.sign(wiring))


def restore_channels(
    recording: Recording, result: Outcome, among: set[int], interpolator: Interpolator
) -> tuple[list[Restoration], Outcome]:
    """What restores channels `among` the bad ones, and the detection on the restored data."""
    suspects = [[row] for row in result.by_criterion.get("inverted", [])]
    suspects += [pair for pair in result.groups.get("swapped", []) if len(pair) == 2]
    good = ~interpolator.mask(result.bads)
    tried = [
        _sharpened(Restoration(tuple(rows), start, stop), recording, interpolator, good)
        for rows in suspects
        if among.issuperset(rows)
        for start, stop in _stretches(result, rows)
    ]
    sensitivity = result.parameters["criteria"][0].get("sensitivity", 1.0)
    # What fails is taken back, and the rest is judged again without it.
    while tried:
        kind = _Rewired if isinstance(recording.source, MappedSource) else EditedSource
        changed = replace(recording, name=None, source=kind(recording.source, [*tried]))
        after = judge(changed, sensitivity=sensitivity, max_memory=REPAIR_MEMORY)
        passed = [own for own in tried if all(_passes(after, row) for row in own.rows)]
        if passed == tried:
            return passed, after
        tried = passed
    return [], result


def _passes(result: Outcome, row: int) -> bool:
    seconds = np.diff(result.episodes.get(row, [(0, 0)])).sum()
    return row not in result.bads or seconds * result.sfreq < _BRIEF * result.n_samples


def _stretches(result: Outcome, rows: list[int]) -> list[list[int]]:
    if not all(row in result.spans for row in rows):
        return [[0, result.n_samples]]
    half = round(_GAP_SECONDS / 2 * result.sfreq)
    spans = in_samples([span for row in rows for span in result.spans[row]], result.sfreq)
    spans = np.clip(merge_spans(spans + np.array([-half, half])), 0, result.n_samples)
    inner = (spans > 0) & (spans < result.n_samples)
    return list((spans + inner * [half, -half]).tolist())


def _sharpened(
    rough: Restoration, recording: Recording, interpolator: Interpolator, good: np.ndarray
) -> Restoration:
    """Detection knows the ends to a window. The other channels tell the very sample."""
    total, half = recording.source.shape[2], round(_GAP_SECONDS / 2 * recording.sfreq)
    if any(interpolator.obstacle(row, good) for row in rough.rows):
        return rough
    (weights,) = interpolator.weights(rough.rows, good)

    def sharpen(edge: int, begins: bool) -> int:
        if edge in (0, total):
            return edge
        first, last = max(0, edge - half), min(total, edge + half)
        kept = np.nan_to_num(to_numpy(EditedSource(recording.source, []).block(first, last)))
        changed = apply_edits([replace(rough, start=first, stop=last)], kept.copy(), first)
        before, after = (kept, changed) if begins else (changed, kept)
        residuals = [x[weights.targets] - predict(kept, weights) for x in (before, after)]
        level = np.median(residuals[0][:, : max(1, (edge - first) // 3)], axis=1, keepdims=True)
        early, late = (np.sum((x - level) ** 2, axis=0) for x in residuals)
        return first + int(np.argmin(np.r_[0, np.cumsum(early - late)]))

    return replace(rough, start=sharpen(rough.start, True), stop=sharpen(rough.stop, False))
