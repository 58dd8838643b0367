"""All products of a matrix's rows on a CPU, with their means taken off on the way.

A stretch of the rows is turned into panels. Only one triangle is computed, and then mirrored.
"""

from collections.abc import Iterator

import numpy as np

from gpubad._backend import buffers, threads
from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import aligned_zeros, kernel, lanes_of, rows_of
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.kernels.cpu.panels import ROWS, VECTORS, WORTH_A_THREAD, products, rows_from

# The stretch of one panel takes a quarter of the nearest cache.
_PANEL_BYTES = 1 << 13
# A sum keeps so many running totals.
_CHAINS = 4


def _mean(code: Code, x: Memory, start: Value, n: Value) -> Value:
    totals = [Variable(code.vector(0, x.dtype)) for _ in range(_CHAINS)]
    step = _CHAINS * code.lanes
    for first in code.loop(0, n - n % step, step):
        for part, total in enumerate(totals):
            total.value += x.load(start + first + part * code.lanes)
    for first, mask in code.vectors(n - n % step, n):
        totals[0].value += x.load(start + first, mask)
    (whole,) = code.fold("add", sum((own.value for own in totals[1:]), totals[0].value))
    return whole / code.cast(n, x.dtype)


@kernel
def _gram(
    code: Code, x: Memory, starts: Memory, rows: Value, n: Value, first: Value, last: Value,
    levels: Memory, packed: Memory, out: Memory, *, centre: bool, stretch: int,
) -> None:  # fmt: skip
    """`first` and `last` count the panels of all matrices."""
    lanes, width = code.lanes, VECTORS * code.lanes
    panels = (rows + width - 1) // width
    side = panels * width

    def place(row: Value) -> Value:
        return row // width * (stretch * width) + row % width

    def own_panels(matrix: Value) -> Iterator[Value]:
        """A short and a long one by turns, so that any share of them is as much work."""
        low = code.apply("greater", first - matrix * panels, 0)
        for turn in code.loop(low, code.apply("lesser", last - matrix * panels, panels)):
            yield code.where(turn % 2 == 0, turn // 2, panels - 1 - turn // 2) * width

    for matrix in code.loop(first // panels, (last + panels - 1) // panels):
        corner = matrix * side * side
        for row in code.loop(0, rows) if centre else ():
            levels[row] = _mean(code, x, starts[matrix * rows + row], n)
        for begin in code.loop(0, n, stretch):
            length = code.apply("lesser", n - begin, stretch)
            for top in code.loop(0, rows, lanes):
                # Past the last row, the spare lanes repeat it.
                each = [code.apply("lesser", top + own, rows - 1) for own in range(lanes)]
                sources = [starts[matrix * rows + own] + begin for own in each]
                for k, mask in code.vectors(0, length):
                    for source in sources:
                        x.prefetch(source + k + stretch)
                    turned = code.transposed([x.load(own + k, mask) for own in sources])
                    for i, own in enumerate(turned):
                        value = own - levels.load(top) if centre else own
                        packed.store(place(top) + (k + i) * width, value)
            for left in own_panels(matrix):
                bottom = code.apply("lesser", left + width, rows)
                for top in code.loop(0, bottom, ROWS):
                    each = rows_from(code, top, bottom)
                    factors = [place(own) for own in each]
                    sums = products(code, packed, factors, width, packed, place(left), length)
                    cells = [
                        (corner + row * side + left + part * lanes, total)
                        for row, totals in zip(each, sums, strict=True)
                        for part, total in enumerate(totals)
                    ]
                    with code.when(begin > 0):
                        for cell, total in cells:
                            total.value += out.load(cell)
                    for cell, total in cells:
                        out.store(cell, total.value)
        for left in own_panels(matrix):
            for column in code.loop(left, left + width, lanes):
                for top in code.loop(0, left, lanes):
                    square = [out.load(corner + (top + i) * side + column) for i in range(lanes)]
                    for i, own in enumerate(code.transposed(square)):
                        out.store(corner + (column + i) * side + top, own)


def run(x: np.ndarray, centre: bool) -> np.ndarray:
    """Threads share the cells, never a sum, so that no rounding depends on their number."""
    (x, starts), (*lead, rows, n) = rows_of(x), x.shape
    width = VECTORS * lanes_of(x.dtype)
    panels, stretch = -(-rows // width), _PANEL_BYTES // (width * x.itemsize)
    out = buffers.empty((*lead, panels * width, panels * width), x.dtype)

    def multiply(first: int, last: int) -> None:
        scratch = (aligned_zeros(panels * width * own, x.dtype) for own in (1, stretch))
        _gram(x, starts, rows, n, first, last, *scratch, out, centre=centre, stretch=stretch)

    threads.share(multiply, len(starts) // rows * panels, x.size * rows / 2 / WORTH_A_THREAD)
    return np.ascontiguousarray(out[..., :rows, :rows])
