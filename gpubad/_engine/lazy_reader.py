"""Reads blocks of all rows for a repair, which changes few of them."""

from typing import cast

import numpy as np

from gpubad._backend.lazy import LazyBlock
from gpubad._engine.recording import MappedSource, Source


class LazyReader:
    def __init__(self, source: Source) -> None:
        self._source, rows = source, np.arange(source.shape[1])
        self._stored = np.zeros(len(rows), bool)
        if isinstance(source, MappedSource):
            self._stored[:] = source.stores(rows) or [source.stores(own) for own in rows[:, None]]

    def __call__(self, start: int, stop: int) -> LazyBlock | None:
        """None where the source's numbers do not lend themselves to it."""
        source, others = self._source, np.flatnonzero(~self._stored)
        if len(others) == len(self._stored) or not LazyBlock.is_quick():
            return None
        parts = list(cast(MappedSource, source).stored(np.flatnonzero(self._stored), start, stop))
        if not LazyBlock.suits(parts):
            return None
        block = LazyBlock(parts, self._stored)
        if len(others):
            block[others] = source.read(others, start, stop)[0]
        return block
