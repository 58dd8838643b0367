"""Reads blocks of all rows for a repair, which changes few of them."""

from typing import cast

import numpy as np

from gpubad._backend.lazy import LazyBlock
from gpubad._backend.stored import Stored
from gpubad._engine.recording import MappedSource, Source

_PROBE = 256


class LazyReader:
    def __init__(self, source: Source) -> None:
        self._source, rows = source, np.arange(source.shape[1])
        self._stored = np.zeros(len(rows), bool)
        if isinstance(source, MappedSource):
            self._stored[:] = source.stores(rows) or [source.stores(own) for own in rows[:, None]]
        # Some files' numbers never suit, and are not to be fetched in vain for each block.
        if self._stored.any() and not LazyBlock.suits(self._parts(0, min(source.shape[2], _PROBE))):
            self._stored[:] = False

    @property
    def width(self) -> int:
        """A block takes about as much memory as so many rows of floats."""
        lazy = int(self._stored.sum()) * LazyBlock.is_quick()
        return len(self._stored) - lazy * 3 // 4

    def _parts(self, start: int, stop: int) -> list[Stored]:
        source = cast(MappedSource, self._source)
        return list(source.stored(np.flatnonzero(self._stored), start, stop))

    def __call__(self, start: int, stop: int) -> LazyBlock | None:
        """None where the source's numbers do not lend themselves to it."""
        source, others = self._source, np.flatnonzero(~self._stored)
        if len(others) == len(self._stored) or not LazyBlock.is_quick():
            return None
        parts = self._parts(start, stop)
        if not LazyBlock.suits(parts):
            return None
        block = LazyBlock(parts, self._stored)
        if len(others):
            block[others] = source.read(others, start, stop)[0]
        return block
