"""A recording as it is after edits, for the decisions that build on them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpubad._backend import Array, backend_of, to_numpy, widen
from gpubad._engine.lazy_reader import LazyReader
from gpubad._engine.recording import MappedSource, Source
from gpubad._repair.apply.changes import Changes
from gpubad._repair.apply.edits import Edit
from gpubad._repair.apply.prediction import predict
from gpubad._repair.weights import Weights


def _new_block(source: Source, rows: np.ndarray, start: int, stop: int) -> Array:
    read = widen(source.read(rows, start, stop)[0, ...], "float32")
    is_new = source.array is None and hasattr(source, "stored")
    return read if is_new else backend_of(read).copy(read)


class RestoredSource:
    """After edits that draw on no other channel, so that single rows can be read."""

    def __init__(self, source: Source, edits: Sequence[Edit]) -> None:
        self._source, self._changes = source, Changes(edits)
        self.shape, self.array = source.shape, source.array
        self.sequential = source.sequential and not isinstance(source, MappedSource)

    def read(self, rows: np.ndarray, start: int, stop: int) -> Array:
        asked = set(rows.tolist())
        due = [own for own in self._changes.due(start, stop) if asked.intersection(own[0].rows)]
        if not due:
            return widen(self._source.read(rows, start, stop), "float32")
        partners = {row for edit, *_ in due for row in edit.rows} - asked
        needed = [*rows.tolist(), *partners]
        block = _new_block(self._source, np.array(needed), start, stop)
        for edit, first, last in due:
            within = replace(edit, rows=tuple(map(needed.index, edit.rows)))
            within.apply(block, first, last, start)
        return block[None, : len(rows), :]


def restored(source: Source, edits: Sequence[Edit]) -> Source:
    return RestoredSource(source, edits) if edits else source


class DonorSource:
    """What predictions draw on, while `changes` still grow."""

    def __init__(self, source: Source, changes: Changes) -> None:
        self._source, self._lazy, self.changes = source, LazyReader(source), changes
        self.total = source.shape[2]
        #: `beside_prediction` leaves most rows as their file has them.
        self.is_lazy = 2 * self._lazy.width < source.shape[1]

    def unedited(self, start: int, stop: int) -> Array:
        """All channels, as a new array."""
        return _new_block(self._source, np.arange(self._source.shape[1]), start, stop)

    def block(self, start: int, stop: int) -> Array:
        return self.changes.for_donors(self.unedited(start, stop), start)

    def beside_prediction(self, weights: Weights, start: int, stop: int) -> np.ndarray:
        """(2, samples) on the host: the one target of `weights`, and its prediction."""
        lazy = self._lazy(start, stop)
        block = self.block(start, stop) if lazy is None else self.changes.for_donors(lazy, start)
        pair = [block[int(weights.targets[0]), :], predict(block, weights)[0, :]]
        return to_numpy(backend_of(block).xp.stack(pair)).astype(float, copy=False)
