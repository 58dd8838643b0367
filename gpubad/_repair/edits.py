"""Changes to stretches of single channels, applied to any block of a recording in their order."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from gpubad._backend import Array, backend_of, widen
from gpubad._engine.lazy_reader import LazyReader
from gpubad._engine.recording import MappedSource, Source


class Edit(Protocol):
    @property
    def start(self) -> int: ...

    @property
    def stop(self) -> int: ...

    def apply(self, block: Array, first: int, last: int, origin: int) -> None:
        """Change the samples from `first` to `last` of a (channels, samples) `block` that begins
        at sample `origin`."""


def apply_edits(edits: Sequence[Edit], block: Array, origin: int) -> Array:
    """In place."""
    end = origin + block.shape[-1]
    for edit in (own for own in edits if own.start < end and own.stop > origin):
        edit.apply(block, max(edit.start, origin), min(edit.stop, end), origin)
    return block


class EditedSource:
    """A source as it is after `edits`, a list that may still grow."""

    sequential = True

    def __init__(self, source: Source, edits: list[Edit]) -> None:
        self._source, self.edits = source, edits
        self.shape, self.array = source.shape, source.array
        self._reads_anew = isinstance(source, MappedSource)
        self._lazy = LazyReader(source)

    def unedited(self, start: int, stop: int) -> Array:
        return widen(self._source.read(np.arange(self.shape[1]), start, stop)[0, ...], "float32")

    def block(self, start: int, stop: int) -> Array:
        """All channels, as a new array."""
        read = self.unedited(start, stop)
        read = read if self._reads_anew else backend_of(read).copy(read)
        return apply_edits(self.edits, read, start)

    def lazy_block(self, start: int, stop: int) -> Array:
        """The same, for predictions and single rows."""
        block = self._lazy(start, stop)
        return self.block(start, stop) if block is None else apply_edits(self.edits, block, start)

    def read(self, rows: np.ndarray, start: int, stop: int) -> Array:
        block = self.block(start, stop)
        home = backend_of(block)
        return home.xp.take(block, home.upload(rows), axis=0)[None, ...]
