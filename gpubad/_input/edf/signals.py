"""The samples of an EDF, BDF or GDF file, each signal at its own rate."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpubad._input.edf.header import Header

#: MNE keeps these bits of a trigger channel. A BioSemi reports its own state in the others.
TRIGGER_BITS = 2**17 - 1


@dataclass(frozen=True, eq=False)
class Signals:
    """A value is ``(stored * step + zero) * gain``, in MNE's order, so that the two are equal."""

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
        count, width = int(self.counts[rows[0]]), self.dtype.itemsize
        out, done = np.empty((len(rows), stop - start)), 0
        for first, last, skipped, length in _rectangles(start, stop, count):
            windows = sliding_window_view(self.mapped(first, last), length * width, axis=1)
            stored = _decode(windows[:, self.columns[rows] + skipped * width], self.dtype)
            part = out[:, done : done + (last - first) * length].reshape(len(rows), -1, length)
            np.multiply(stored.swapaxes(0, 1), self.steps[rows, None, None], out=part)
            done += (last - first) * length
        out += self.zeros[rows, None]
        out *= self.gains[rows, None]
        masked = self.masked[rows]
        out[masked] = out[masked].astype(np.int64) & TRIGGER_BITS
        return out

    def mapped(self, first: int, last: int) -> np.ndarray:
        """(records, bytes). Each call maps anew, so that what was read does not stay resident."""
        offset, shape = self.header_bytes + first * self.record_bytes, last - first
        try:
            return np.asarray(
                np.memmap(self.path, np.uint8, "r", offset, (shape, self.record_bytes))
            )
        except ValueError as error:
            raise OSError(f"Cannot read {self.path}: it seems truncated or damaged.") from error


def _rectangles(start: int, stop: int, count: int) -> Iterator[tuple[int, int, int, int]]:
    """A range of samples as the end of a record, whole ones, and the beginning of one."""
    while start < stop:
        record, skipped = divmod(start, count)
        length = min(count - skipped, stop - start)
        records = (stop - start) // count if length == count else 1
        yield record, record + records, skipped, length
        start += records * length


def _decode(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.itemsize != 3:
        return np.ascontiguousarray(stored).view(dtype)
    values = stored[..., 2::3].view(np.int8).astype(np.int32) << 16
    values |= stored[..., 1::3].astype(np.int32) << 8
    values |= stored[..., ::3]
    return values
