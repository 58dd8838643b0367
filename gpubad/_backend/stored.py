"""Samples as their file holds them, which are scaled only where they are used."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gpubad._backend.base import Array, Backend
from gpubad._backend.fusion.formula import formula
from gpubad._backend.select import backend_of

_INTEGERS = (np.dtype("i2"), np.dtype("i4"))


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

    def number_of(self, values: np.ndarray) -> np.ndarray:
        """What would be stored for these, before rounding."""
        numbers = (values / self.gains - self.zeros) / self.steps
        return np.asarray(np.nan_to_num(numbers, posinf=0, neginf=0))


def has_integer_rows(numbers: np.ndarray) -> bool:
    """As kernels read them."""
    return numbers.dtype in _INTEGERS and numbers.strides[-1] == numbers.itemsize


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
