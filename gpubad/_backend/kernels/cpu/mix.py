"""A few weighted sums of many long rows on a CPU.

BLAS would first copy the rows, which for so few sums takes longer than the sums do.
"""

from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Any

import numpy as np

from gpubad._backend import buffers
from gpubad._backend.buffers import CACHE_LINE
from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import kernel
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.kernels.cpu.rows import Rows, rows_as_arguments

# So many rows are read side by side, over so many samples, whose sums stay in the nearest cache.
_TOGETHER, _STRETCH = 6, 512
# Wanted samples are counted in pieces of so many.
_GRAIN = 128
# Vectors of each row, which share the reading of a weight.
_VECTORS = 2


@kernel
def _mix(code: Code, *arguments: Any) -> None:
    *given, wanted, rows, matrix, targets, sources, n, out = arguments
    x = Rows(code, _STRETCH, *given)

    def row_of(number: Value, slot: int) -> Memory:
        return Memory(code, x.address(rows[number], slot, _TOGETHER), x.dtype)

    def add(numbers: list[Value], at_hand: Sequence[Any], following: Sequence[Memory]) -> None:
        def at(places: list[Value], mask: Value | None) -> None:
            values = [[own.load(i, mask) for i in places] for own in at_hand]
            for own in following:
                for i in places[:: max(1, CACHE_LINE // (code.lanes * own.dtype.itemsize))]:
                    own.prefetch(i)
            for target in code.loop(0, targets):
                totals = [out.load(target * n + i, mask) for i in places]
                for number, each in zip(numbers, values, strict=True):
                    weight = matrix[target * sources + number]
                    totals = [total + own * weight for total, own in zip(totals, each, strict=True)]
                for i, total in zip(places, totals, strict=True):
                    out.store(target * n + i, total, mask)

        for i in code.loop(first, rest, width):
            at([i + own * code.lanes for own in range(_VECTORS)], None)
        for i, mask in code.vectors(rest, last):
            at([i], mask)

    def add_some(numbers: list[Value]) -> None:
        if not x.is_lazy:
            later = (code.apply("lesser", own + 2 * len(numbers), sources - 1) for own in numbers)
            add(numbers, [row_of(own, 0) for own in numbers], [row_of(own, 0) for own in later])
            return
        are_stored = reduce(and_, (x.is_stored(rows[own]) for own in numbers))
        with code.when(are_stored):
            stored = [x.stored(rows[own], 4 * _TOGETHER) for own in numbers]
            add(numbers, stored, [own.following for own in stored])
        with code.when(are_stored == 0):
            add(numbers, [row_of(own, slot) for slot, own in enumerate(numbers)], [])

    width, done = _VECTORS * code.lanes, Variable(code.number(0))
    with code.repeat(lambda: done.value < n):
        first = done.value
        done.value = last = x.within_run(first, code.apply("lesser", first + _STRETCH, n))
        rest = last - (last - first) % width
        for target in code.loop(0, targets):
            for i, mask in code.vectors(first, last):
                out.store(target * n + i, 0, mask)
        is_wanted = wanted[(last - 1) // _GRAIN + 1] > wanted[first // _GRAIN]
        for numbers in code.unrolled(0, code.where(is_wanted, sources, 0), _TOGETHER):
            add_some(numbers)


def run(matrix: np.ndarray, x: Any, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A stretch with no sample in the mask `wanted` gets zeros."""
    wanted = np.logical_or.reduceat(wanted, np.arange(0, x.shape[1], _GRAIN))
    wanted = np.concatenate([[0], wanted.cumsum(dtype=np.int64)])
    out = buffers.empty((len(matrix), x.shape[1]), x.dtype)
    matrix, rows = np.ascontiguousarray(matrix), np.arange(len(x))[rows]  # which checks them
    given = rows_as_arguments(x, _TOGETHER, _STRETCH)
    _mix(*given, wanted, rows, matrix, *matrix.shape, x.shape[1], out)
    return out
