"""Block readers for arrays, memory maps and MNE objects."""

import mmap
import os
from typing import Any

import numpy as np

from gpubad._backend import Array, backend_of
from gpubad._common.errors import one_line
from gpubad._input.mne_parts import exact_in_parts
from gpubad._input.quiet import quiet


def _take(array: Array, rows: np.ndarray) -> Array:
    """Rows of the second axis: a view where the rows are consecutive."""
    if np.all(np.diff(rows) == 1):
        return array[:, int(rows[0]) : int(rows[-1]) + 1, :]
    if isinstance(array, np.ndarray):
        return array[:, rows]
    home = backend_of(array)
    return home.xp.take(array, home.upload(rows), axis=1)


def _shared_mapping(array: Array) -> mmap.mmap | None:
    """The file mapping behind `array`, if dropping its pages from memory loses nothing."""
    shared = False
    while isinstance(array, np.ndarray):
        shared = shared or (isinstance(array, np.memmap) and array.mode in ("r", "r+", "w+"))
        array = array.base
    return (
        array
        if shared and isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED")
        else None
    )


class ArraySource:
    """An array (items, channels, samples)."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape = (array.shape[0], array.shape[1], array.shape[2])
        self._mapping = _shared_mapping(array)
        self.sequential = self._mapping is not None and array.strides[2] > array.strides[1]

    def read(self, rows: np.ndarray, start: int, stop: int) -> Array:
        if self._mapping is None:
            return _take(self.array[..., start:stop], rows)
        # Touched pages count as resident, and the system maps in their neighbours too.
        out = np.empty((self.shape[0], len(rows), stop - start), self.array.dtype)
        step = len(rows) if self.sequential else 8
        for first in range(0, len(rows), step):
            out[:, first : first + step] = _take(
                self.array[..., start:stop], rows[first : first + step]
            )
            self._mapping.madvise(mmap.MADV_DONTNEED)
        return out


class EpochSource:
    """Epochs laid end to end, from an array (epochs, channels, samples) or unloaded MNE Epochs."""

    def __init__(self, epochs: Any, shape: tuple[int, int, int]) -> None:
        self._epochs = epochs
        self._length = shape[2]
        self.shape = (1, shape[1], shape[0] * shape[2])
        self.sequential = hasattr(epochs, "get_data")
        self.array = None if self.sequential else epochs
        self._mapping = _shared_mapping(self.array)

    def read(self, rows: np.ndarray, start: int, stop: int) -> Array:
        first, last = start // self._length, -(-stop // self._length)
        if self.sequential:
            with quiet():
                some = self._epochs.get_data(picks=rows, item=slice(first, last))
        else:
            some = _take(self._epochs[first:last, ...], rows)
        xp = backend_of(some).xp
        joined = xp.reshape(xp.permute_dims(some, (1, 0, 2)), (1, len(rows), -1))
        if self._mapping is not None:
            self._mapping.madvise(mmap.MADV_DONTNEED)
        return joined[..., start - first * self._length : stop - first * self._length]


class RawSource:
    """An MNE Raw whose samples are still on disk."""

    sequential = True
    array = None

    def __init__(self, raw: Any) -> None:
        self._raw = exact_in_parts(raw)
        self.shape = (1, len(raw.ch_names), int(raw.n_times))

    @quiet()
    def read(self, rows: np.ndarray, start: int, stop: int) -> Array:
        try:
            every = len(rows) == self.shape[1] and rows[0] == 0 and np.all(np.diff(rows) == 1)
            return self._raw.get_data(picks=None if every else rows, start=start, stop=stop)[None]
        except MemoryError:
            raise
        except Exception as error:
            name = os.fspath(self._raw.filenames[0])
            raise OSError(
                f"Cannot read {name}: it seems truncated or damaged ({one_line(error)})."
            ) from error
