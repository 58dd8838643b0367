"""Samples as their file holds them, which are scaled only where they are used."""

import mmap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubad._backend.base import Array, Backend
from gpubad._backend.fusion.formula import formula
from gpubad._backend.select import backend_of


class Stored(NamedTuple):
    """A value is ``(number * step + zero) * gain``, in MNE's order, so that the two are equal."""

    #: (runs, rows, samples): runs of one length that follow each other. Often a view of the file.
    numbers: np.ndarray
    #: (rows, 1), in float64.
    steps: np.ndarray
    zeros: np.ndarray
    gains: np.ndarray

    @formula
    def values(self, be: Backend) -> Array:
        return (self.numbers * self.steps + self.zeros) * self.gains


def placed(parts: Iterable[Stored], out: np.ndarray) -> Iterator[tuple[Stored, np.ndarray]]:
    """Each part, with the view of `out` (rows, samples) that has its shape."""
    done = 0
    for part in parts:
        runs, rows, length = part.numbers.shape
        own = out[:, done : done + runs * length].reshape(rows, runs, length)
        yield part, own.swapaxes(0, 1)
        done += runs * length


def values_of(parts: Iterable[Stored], rows: int, samples: int) -> np.ndarray:
    be = backend_of(None, "float64")
    out: np.ndarray = be.empty((rows, samples))
    for part, own in placed(parts, out):
        part.values(be, out=own)
    return out


def rectangles(start: int, stop: int, count: int) -> Iterator[tuple[int, int, int, int]]:
    """A range of samples as the end of a run of `count`, whole runs, and the beginning of one: the
    first run, the one after the last, the samples skipped in each, and those taken."""
    while start < stop:
        run, skipped = divmod(start, count)
        length = min(count - skipped, stop - start)
        runs = (stop - start) // count if length == count else 1
        yield run, run + runs, skipped, length
        start += runs * length


def at_rows(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of the second axis: a view where the rows are evenly spaced."""
    step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    if step > 0 and (rows[1:] - rows[:-1] == step).all():
        return x[:, int(rows[0]) : int(rows[-1]) + 1 : step]
    return x[:, rows]


def mapped_bytes(path: Path, offset: int, size: int) -> np.ndarray:
    """Each call maps anew, so that what was read does not stay resident."""
    spare = offset % mmap.ALLOCATIONGRANULARITY
    try:
        with open(path, "rb", buffering=0) as file:
            mapped = mmap.mmap(
                file.fileno(), spare + size, access=mmap.ACCESS_READ, offset=offset - spare
            )
    except ValueError as error:
        raise OSError(f"Cannot read {path}: it seems truncated or damaged.") from error
    return np.frombuffer(mapped, np.uint8, size, spare)
