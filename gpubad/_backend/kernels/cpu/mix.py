"""A few weighted sums of many long rows on a CPU.

BLAS would first copy the rows, which for so few sums takes longer than the sums do.
"""

from typing import Any

import numpy as np

from gpubad._backend import buffers
from gpubad._backend.buffers import CACHE_LINE
from gpubad._backend.kernels.cpu.code import Code, Value
from gpubad._backend.kernels.cpu.compiler import kernel
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.kernels.cpu.rows import Rows, rows_as_arguments

# So many rows are read side by side, over so many samples, whose sums stay in the nearest cache.
_TOGETHER, _STRETCH = 6, 384
# Vectors of each row, which share the reading of a weight.
_VECTORS = 2


@kernel
def _mix(code: Code, *arguments: Any) -> None:
    *given, wanted, rows, matrix, targets, sources, n, out = arguments
    x = Rows(code, _STRETCH, *given)

    def row_of(number: Value, slot: int) -> Memory:
        return Memory(code, x.address(rows[number], slot, _TOGETHER), x.dtype)

    def add(numbers: list[Value], places: list[Value], mask: Value | None) -> None:
        values = [[own.load(i, mask) for i in places] for own in at_hand]
        for own in following:
            for i in places[:: max(1, CACHE_LINE // (code.lanes * x.dtype.itemsize))]:
                own.prefetch(i)
        for target in code.loop(0, targets):
            totals = [out.load(target * n + i, mask) for i in places]
            for number, each in zip(numbers, values, strict=True):
                weight = matrix[target * sources + number]
                totals = [total + own * weight for total, own in zip(totals, each, strict=True)]
            for i, total in zip(places, totals, strict=True):
                out.store(target * n + i, total, mask)

    width = _VECTORS * code.lanes
    for first in code.loop(0, n, _STRETCH):
        last = code.apply("lesser", first + _STRETCH, n)
        x.move_to(first, last)
        rest = last - (last - first) % width
        for target in code.loop(0, targets):
            for i, mask in code.vectors(first, last):
                out.store(target * n + i, 0, mask)
        for numbers in code.unrolled(0, sources * wanted[first // _STRETCH], _TOGETHER):
            at_hand = [row_of(own, slot) for slot, own in enumerate(numbers)]
            later = (code.apply("lesser", own + 2 * len(numbers), sources - 1) for own in numbers)
            following = [] if x.is_lazy else [row_of(own, 0) for own in later]
            for i in code.loop(first, rest, width):
                add(numbers, [i + own * code.lanes for own in range(_VECTORS)], None)
            for i, mask in code.vectors(rest, last):
                add(numbers, [i], mask)


def run(matrix: np.ndarray, x: Any, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A stretch with no sample in the mask `wanted` gets zeros."""
    wanted = np.logical_or.reduceat(wanted, np.arange(0, x.shape[1], _STRETCH)).astype(np.int64)
    out = buffers.empty((len(matrix), x.shape[1]), x.dtype)
    matrix, rows = np.ascontiguousarray(matrix), np.arange(len(x))[rows]  # which checks them
    given = rows_as_arguments(x, _TOGETHER, _STRETCH)
    _mix(*given, wanted, rows, matrix, *matrix.shape, x.shape[1], out)
    return out
