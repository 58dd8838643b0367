"""The signals that a repair leaves alone, which go from file to file as the bytes that they are."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubad._common.spans import pieces
from gpubad._input.edf.header import Header
from gpubad._input.edf.signals import Signals
from gpubad._output import tracks
from gpubad._output.check import Mismatch


def _in_words(table: np.ndarray) -> np.ndarray:
    """Rows of bytes as the widest integers that fill them, which are compared sooner."""
    return table.view(f"u{math.gcd(table.shape[1], 8)}")


class Verbatim(NamedTuple):
    #: As stored, with their rows there and among the channels that are written.
    source: Signals
    theirs: np.ndarray
    ours: np.ndarray

    def _stretches(self, columns: np.ndarray) -> list[tuple[slice, slice]]:
        """The bytes of a record in the source, and in a file whose channels begin at `columns`."""
        sizes = self.source.counts[self.theirs] * self.source.dtype.itemsize
        old, new = self.source.columns[self.theirs], columns[self.ours]
        joins = (np.diff(old) == sizes[:-1]) & (np.diff(new) == sizes[:-1])
        runs = np.split(np.arange(len(sizes)), np.flatnonzero(~joins) + 1) if len(sizes) else []
        return [
            (
                slice(old[own[0]], old[own[0]] + sizes[own].sum()),
                slice(new[own[0]], new[own[0]] + sizes[own].sum()),
            )
            for own in runs
        ]

    def copy_into(self, table: np.ndarray, columns: np.ndarray, records: slice) -> None:
        stored = self.source.mapped(records.start, records.stop)
        for old, new in self._stretches(columns):
            table[:, new] = stored[:, old]

    def compare(self, path: Path) -> None:
        """Raises `Mismatch` unless the file holds the same numbers, under the same scaling."""
        source, header, width = self.source, Header.read(path), self.source.dtype.itemsize
        edges = width * np.cumsum([0, *(own.samples for own in header.signals)])
        numbers = [number for number, own in enumerate(header.signals) if not own.holds_notes]
        signals, columns = [header.signals[number] for number in numbers], edges[numbers]
        for theirs, own in zip(self.theirs, (signals[row] for row in self.ours), strict=True):
            if own.scaling() != (source.steps[theirs], source.zeros[theirs]):
                raise Mismatch(f"the range of {own.name} differs")
        written = replace(source, path=path, header_bytes=header.size, record_bytes=int(edges[-1]))
        stretches = self._stretches(columns)

        def compare_records(part: slice) -> None:
            before, after = (own.mapped(part.start, part.stop) for own in (source, written))
            for old, new in stretches:
                if not np.array_equal(_in_words(before[:, old]), _in_words(after[:, new])):
                    record, byte = np.argwhere(before[:, old] != after[:, new])[0] + (
                        part.start,
                        new.start,
                    )
                    row = np.flatnonzero(columns <= byte)[-1]
                    sample = record * signals[row].samples + (byte - columns[row]) // width
                    raise Mismatch(f"sample {sample} of {signals[row].name} is not the source's")

        parts = pieces(0, source.records, tracks.BLOCK * width // source.record_bytes)
        for _ in tracks.in_parallel(compare_records, parts):
            pass
