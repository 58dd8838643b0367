"""The samples of an EDF, BDF or GDF file, each signal at its own rate."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._backend.stored import Stored, values_of
from gpubad._input.edf.header import Header
from gpubad._input.mapping import at_rows, mapped_bytes, rectangles

#: MNE keeps these bits of a trigger channel. A BioSemi reports its own state in the others.
TRIGGER_BITS = 2**17 - 1


@dataclass(frozen=True, eq=False)
class Signals:
    path: Path
    header_bytes: int
    record_bytes: int
    records: int
    seconds: float
    #: Of a stored sample; "V3" for BDF's three bytes.
    dtype: np.dtype
    #: The rest has an entry for each row. This one is its place among the file's signals.
    numbers: np.ndarray
    #: Samples a record, and the byte of a record at which they begin.
    counts: np.ndarray
    columns: np.ndarray
    #: As in `Stored`.
    steps: np.ndarray
    zeros: np.ndarray
    gains: np.ndarray
    #: The rows that are cut to `TRIGGER_BITS`.
    masked: np.ndarray

    @classmethod
    def of(cls, path: Path, parsed: Mapping[str, Any]) -> "Signals":
        """From what MNE made of the header, under the user's reader options."""
        width, every = int(parsed["dtype_byte"]), np.asarray(parsed["n_samps"], np.int64)
        numbers = np.asarray(parsed["sel"], np.int64)
        triggers = np.isin(np.arange(len(numbers)), parsed["stim_channel_idxs"])
        return cls(
            Path(path),
            int(parsed["data_offset"]),
            width * int(every.sum()),
            int(parsed["n_records"]),
            float(parsed["record_length"][0] / parsed["record_length"][1]),
            np.dtype("V3" if width == 3 else parsed["dtype_np"]),
            numbers,
            every[numbers],
            width * (np.cumsum(every) - every)[numbers],
            steps=np.array(parsed["cal"], float),
            zeros=np.array(parsed["offsets"], float),
            gains=np.array(parsed["units"], float),
            masked=triggers & (every[numbers] == parsed["max_samp"]),
        )

    def as_stored(self, header: Header) -> "Signals":
        """Without MNE's treatment of triggers, so that no stored bit is lost."""
        steps, zeros = np.array([header.signals[own].scaling() for own in self.numbers]).T
        return replace(self, steps=steps, zeros=zeros, masked=np.zeros_like(self.masked))

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """(rows, samples), for rows of one rate."""
        out = values_of(self.stored(rows, start, stop), len(rows), stop - start)
        if (masked := self.masked[rows]).any():
            out[masked] = out[masked].astype(np.int64) & TRIGGER_BITS
        return out

    def stored(self, rows: np.ndarray, start: int, stop: int) -> Iterator[Stored]:
        """For rows of one rate. No trigger is cut."""
        if start >= stop:
            return
        scaling = [own[rows, None] for own in (self.steps, self.zeros, self.gains)]
        count, width, size = int(self.counts[rows[0]]), self.dtype.itemsize, self.record_bytes
        # Three bytes are read with the one before them, which is then shifted out.
        spare, dtype = (1, np.dtype("<i4")) if width == 3 else (0, self.dtype)
        origin, places = start // count, self.columns[rows] // width
        records = -(-stop // count) - origin
        content = mapped_bytes(
            self.path, self.header_bytes + origin * size - spare, records * size + spare
        )
        # (records, every sample at which a signal might begin, its samples)
        shape = (records, size // width - count + 1, count)
        every = np.ndarray(shape, dtype, content, strides=(size, width, width))
        for first, last, skipped, length in rectangles(start, stop, count):
            numbers = at_rows(
                every[first - origin : last - origin, :, skipped : skipped + length], places
            )
            yield Stored(numbers >> 8 if spare else numbers, *scaling)

    def mapped(self, first: int, last: int) -> np.ndarray:
        """(records, bytes)"""
        size = self.record_bytes
        content = mapped_bytes(self.path, self.header_bytes + first * size, (last - first) * size)
        return content.reshape(-1, size)
