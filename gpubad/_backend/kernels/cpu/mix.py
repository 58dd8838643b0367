"""A few weighted sums of many long rows on a CPU.

BLAS would first copy the rows, which for so few sums takes longer than the sums do.
"""

import numpy as np

from gpubad._backend import buffers
from gpubad._backend.buffers import CACHE_LINE
from gpubad._backend.kernels.cpu.code import Code, Value
from gpubad._backend.kernels.cpu.compiler import kernel, rows_of
from gpubad._backend.kernels.cpu.memory import Memory

# So many rows are read side by side, over so many samples, whose sums stay in the nearest cache.
_TOGETHER, _STRETCH = 6, 384
# Vectors of each row, which share the reading of a weight.
_VECTORS = 2


@kernel
def _mix(
    code: Code, matrix: Memory, targets: Value, sources: Value, x: Memory, starts: Memory,
    n: Value, out: Memory,
) -> None:  # fmt: skip
    def add(numbers: list[Value], places: list[Value], mask: Value | None) -> None:
        values = [[x.load(starts[own] + i, mask) for i in places] for own in numbers]
        for own in numbers:  # the rows that come next
            following = starts[code.apply("lesser", own + 2 * len(numbers), sources - 1)]
            for i in places[:: max(1, CACHE_LINE // (code.lanes * x.dtype.itemsize))]:
                x.prefetch(following + i)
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
        rest = last - (last - first) % width
        for target in code.loop(0, targets):
            for i, mask in code.vectors(first, last):
                out.store(target * n + i, 0, mask)
        for numbers in code.unrolled(0, sources, _TOGETHER):
            for i in code.loop(first, rest, width):
                add(numbers, [i + own * code.lanes for own in range(_VECTORS)], None)
            for i, mask in code.vectors(rest, last):
                add(numbers, [i], mask)


def run(matrix: np.ndarray, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    (x, starts), out = rows_of(x), buffers.empty((len(matrix), x.shape[1]), x.dtype)
    _mix(np.ascontiguousarray(matrix), *matrix.shape, x, starts[rows], x.shape[1], out)
    return out
