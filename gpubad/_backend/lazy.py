"""A block of a file whose rows stay the file's integers until they are changed.

A repair changes few rows. Kernels scale the others as they use them, which spares writing four
times their bytes to memory and reading those again.
"""

import copy
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpubad._backend import buffers
from gpubad._backend.numpy_backend import NumpyBackend
from gpubad._backend.stored import Stored, has_integer_rows, values_of

# In shorter runs, a kernel takes longer to find the samples than to scale them.
_SHORTEST_RUN = 32


class LazyBlock:
    """(rows, samples) of float64. It is indexed by rows, or by rows and a range of samples. With a
    slice for the rows that gives a view, and otherwise the values; as does any use as an array.

    `parts` are of the rows in the mask `stored`. The others must be set whole before any use.
    """

    dtype, ndim = np.dtype(float), 2

    def __init__(self, parts: Sequence[Stored], stored: np.ndarray) -> None:
        self.parts, self.places = parts, np.cumsum(stored) - 1
        self.runs, self.scaling = _runs(parts), np.ascontiguousarray(np.hstack(parts[0][1:]), float)
        #: Of the integers.
        self.kind = str(parts[0].numbers.dtype.str)
        #: The rows that have been set, and where they lie. The others have an address of 0.
        self.floats: dict[int, np.ndarray] = {}
        self.addresses, self.total = np.zeros(len(stored), np.int64), int(self.runs[-1, -1])
        #: Of a view: its rows and samples among all.
        self.rows, self.samples = np.arange(len(stored)), range(self.total)

    @staticmethod
    def suits(parts: Sequence[Stored]) -> bool:
        each = [own.numbers for own in parts]
        laid_out = all(map(has_integer_rows, each))
        alike = all(all(map(operator.is_, own[1:], parts[0][1:])) for own in parts)
        return laid_out and alike and any(own.shape[-1] >= _SHORTEST_RUN for own in each)

    @staticmethod
    def is_quick() -> bool:
        """Not without the kernels."""
        return NumpyBackend("float64").fuses("scale")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.samples)

    def __len__(self) -> int:
        return len(self.rows)

    def view(self, rows: Any, part: slice = slice(None)) -> "LazyBlock":
        view = copy.copy(self)
        view.rows, view.samples = np.atleast_1d(self.rows[rows]), self.samples[part]
        if view.samples.step != 1:
            raise IndexError("The samples of a lazy block must follow each other.")
        return view

    def __getitem__(self, index: Any) -> Any:
        rows, part = index if isinstance(index, tuple) else (index, slice(None))
        if isinstance(rows, int) and (own := self.floats.get(self.rows[rows])) is not None:
            return own[self.samples.start : self.samples.stop][part].copy()
        view = self.view(rows, part)
        if isinstance(rows, slice):
            return view
        return np.asarray(view) if np.ndim(rows) else np.asarray(view)[0]

    def __setitem__(self, index: Any, values: Any) -> None:
        view = self.view(*index) if isinstance(index, tuple) else self.view(index)
        part, whole = slice(view.samples.start, view.samples.stop), copy.copy(view)
        whole.samples, each = range(self.total), np.broadcast_to(values, view.shape)
        for number, row in enumerate(view.rows.tolist()):
            if row not in self.floats:
                is_covered = len(view.samples) == self.total
                own = buffers.empty((self.total,), self.dtype) if is_covered else whole[number]
                self.floats[row], self.addresses[row] = own, own.ctypes.data
            self.floats[row][part] = each[number]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """A new one."""

        def probe(random: Callable[..., Any]) -> tuple[Any, ...]:
            return (example(random(19, 137), self),)

        values = NumpyBackend("float64").fused("scale", _scaled, (self,), probe, self.kind)
        return np.asarray(values, dtype)


def _scaled(x: LazyBlock) -> np.ndarray:
    every = values_of(x.parts, len(x.parts[0].steps), x.total)[x.places]
    for row, own in x.floats.items():
        every[row] = own
    return np.asarray(every[x.rows, x.samples.start : x.samples.stop])


def _runs(parts: Sequence[Stored]) -> np.ndarray:
    """For each run, the address at which its first row would have the block's first sample, the
    bytes from row to row, and the sample at which it ends."""
    found, done = [], 0
    for numbers, *_ in parts:
        (runs, _, length), (apart, row_bytes, size) = numbers.shape, numbers.strides
        origin = numbers.ctypes.data - done * size
        found += [
            (origin + run * (apart - length * size), row_bytes, done + (run + 1) * length)
            for run in range(runs)
        ]
        done += runs * length
    return np.array(found, np.int64)


def kind_of(x: Any) -> str | None:
    """What tells the variants of a kernel apart."""
    return x.kind if isinstance(x, LazyBlock) else None


def example(x: np.ndarray, like: Any) -> Any:
    """For a kernel's self-check: `x`, or a view of its shape if `like` is a lazy block."""
    if not isinstance(like, LazyBlock):
        return x
    numbers = np.tile((1000 * x).astype(like.kind), 2)
    runs = numbers[:, 3:203].reshape(len(x), 4, 50).swapaxes(0, 1)
    scaling = x[:, :1] / 1000, x[:, 1:2].copy(), x[:, 2:3].copy()
    parts = [Stored(own, *scaling) for own in (numbers[None, :, :3], runs, numbers[None, :, 203:])]
    block = LazyBlock(parts, np.ones(len(x), bool))
    block[np.arange(2, len(x), 5)] = np.tile(x[2::5], 2)
    return block[::-1, 1 : 1 + x.shape[1]]
