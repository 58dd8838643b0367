"""Walks over rows in squares of vectors, for kernels that bring them into a file's order."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpubad._backend.buffers import CACHE_LINE
from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.kernels.cpu.rows import Rows, rows_as_arguments

# So many rows and samples are done before any others, so that their cache lines are used up.
_ROWS, _SAMPLES = 32, 64
# Rows a power of two apart would fight over the cache.
_APART = _SAMPLES + CACHE_LINE // 8
# Samples. A processor does not foresee so many rows by itself, and takes twice as long.
_AHEAD = 32


def in_squares(x: Any) -> tuple[Any, ...]:
    """A kernel's first arguments, for `squares`."""
    return *rows_as_arguments(x, _ROWS, _APART), np.empty(_ROWS, np.int64), *x.shape


def squares(
    code: Code, arguments: Sequence[Any], columns: Memory
) -> Iterator[tuple[Value, Value, list[Value]]]:
    """Each one's first row and sample, and a vector of rows for each of its samples. The last ones
    overlap those before them, so neither side may be shorter than a vector. The caller reads or
    writes the same square of the (samples, rows) `columns`."""
    *given, addresses, rows, samples = arguments
    x = Rows(code, _APART, *given)

    def pieces(first: Any, stop: Value, side: int) -> Iterator[tuple[Value, Value]]:
        for start in code.loop(first, stop, side):
            end = code.apply("lesser", start + side, stop)
            yield code.apply("lesser", start, stop - code.lanes), end

    for left, right in pieces(0, samples, _SAMPLES):
        x.move_to(left, right)
        coming = Variable(right * rows)  # asked for in the order of memory, which is the quickest
        for top, bottom in pieces(0, rows, _ROWS):
            for row in code.loop(top, bottom):
                addresses[row - top] = x.address(row, row - top, _ROWS)
            for sample, _ in pieces(left, right, code.lanes):
                for row, _ in pieces(top, bottom, code.lanes):
                    each = [
                        Memory(code, addresses[row - top + k], x.dtype) for k in range(code.lanes)
                    ]
                    for own in each if not x.is_lazy else ():
                        own.prefetch(sample + _AHEAD)
                    for line in range(0, code.lanes**2, CACHE_LINE // columns.dtype.itemsize):
                        columns.prefetch(coming.value + line)
                    coming.value += code.lanes**2
                    yield row, sample, code.transposed([own.load(sample) for own in each])
