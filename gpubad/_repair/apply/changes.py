"""All that a repair does to the samples of one recording, in its order."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from gpubad._backend import Array, backend_of
from gpubad._common.spans import merge_spans, spans_by_row
from gpubad._repair.apply.edits import Edit, Patch, Shift, apply_patches
from gpubad._repair.apply.prediction import predict
from gpubad._repair.weights import Weights

Kind = TypeVar("Kind", bound=Edit)
#: An edit, and the first and the last sample of some of it.
Part = tuple[Any, int, int]
# Patches with up to so many samples between them share a call.
_NEAR = 1 << 15


class Changes:
    """First the edits of stretches, then the channels that are replaced whole, then the baselines.

    A provisional edit is taken back once the other channels are predicted. So no repair draws on
    a neighbour's episode, also where that episode is to stay as it is.
    """

    def __init__(self, edits: Iterable[Edit] = ()) -> None:
        self._edits: list[Edit] = []
        self._bounds = np.empty((0, 2), np.int64)
        self._provisional: set[Edit] = set()
        self.whole: list[Weights] = []
        self.shifts: list[Shift] = []
        self.add(edits)

    def __bool__(self) -> bool:
        return bool(self._edits or self.whole)

    def add(self, edits: Iterable[Edit], *, provisional: bool = False) -> None:
        edits = list(edits)
        bounds = np.array([(edit.start, edit.stop) for edit in edits], np.int64).reshape(-1, 2)
        self._edits += edits
        self._bounds = np.vstack([self._bounds, bounds])
        self._provisional.update(edits if provisional else ())

    def due(self, start: int, stop: int) -> Iterator[Part]:
        """The edits in a range of samples, each with the part of it that lies there."""
        touching = (self._bounds[:, 0] < stop) & (self._bounds[:, 1] > start)
        for number in np.flatnonzero(touching):
            edit = self._edits[number]
            yield edit, max(edit.start, start), min(edit.stop, stop)

    def for_donors(self, block: Array, origin: int) -> Array:
        """`block` as predictions draw on it, changed in place. It begins at sample `origin`."""
        for parts in _together(self.due(origin, origin + block.shape[-1])):
            _apply(block, parts, origin)
        return block

    def apply(self, block: Array, origin: int) -> Array:
        """`block` repaired, in place. It has all rows, and begins at sample `origin`."""
        end = origin + block.shape[-1]
        originals = []
        for parts in _together(self.due(origin, end)):
            for edit, first, last in (own for own in parts if own[0] in self._provisional):
                place = (edit.rows[0], slice(first - origin, last - origin))
                originals.append((place, backend_of(block).copy(block[place])))
            _apply(block, parts, origin)
        for weights in self.whole:
            predicted = predict(block, weights)
            for number, row in enumerate(weights.targets.tolist()):
                block[row, :] = predicted[number, :]
        for place, samples in reversed(originals):
            block[place] = samples
        for shift in (own for own in self.shifts if own.start < end and own.stop > origin):
            shift.apply(block, max(shift.start, origin), min(shift.stop, end), origin)
        return block

    def made(self, kind: type[Kind]) -> list[Kind]:
        """The edits of this kind that stay."""
        staying = (edit for edit in (*self._edits, *self.shifts) if edit not in self._provisional)
        return [edit for edit in staying if isinstance(edit, kind)]

    def spans(self, kind: type[Edit] = Edit) -> dict[int, np.ndarray]:
        """By row, the ranges of samples that those edits change."""
        each = ((row, edit.start, edit.stop) for edit in self.made(kind) for row in edit.rows)
        return spans_by_row(sorted(each))

    @property
    def replaced(self) -> list[int]:
        return sorted(row for weights in self.whole for row in weights.targets.tolist())

    @property
    def edited_rows(self) -> list[int]:
        """With any edit, provisional or not."""
        return sorted({row for edit in self._edits for row in edit.rows})

    @property
    def touched(self) -> np.ndarray:
        """The ranges of samples with any edit, provisional or not."""
        return merge_spans(self._bounds)


def _together(parts: Iterable[Part]) -> list[list[Part]]:
    """Patches with the same weights that follow each other closely, and other edits one by one."""
    groups: list[list[Part]] = []
    before, end = None, 0
    for edit, first, last in parts:
        weights = edit.weights if isinstance(edit, Patch) else None
        if weights is None or weights is not before or not end <= first < end + _NEAR:
            groups.append([])
        groups[-1].append((edit, first, last))
        before, end = weights, last
    return groups


def _apply(block: Array, parts: list[Part], origin: int) -> None:
    edit, first, last = parts[0]
    if isinstance(edit, Patch):
        apply_patches(block, parts, origin)
    else:
        edit.apply(block, first, last, origin)
