"""A matrix times the rows of windows on a CPU, which are read where they lie.

BLAS would need a copy in which each row's windows are adjacent, and would then copy that.
"""

import numpy as np

from gpubad._backend import buffers, threads
from gpubad._backend.kernels.cpu.code import Code, Value
from gpubad._backend.kernels.cpu.compiler import aligned_zeros, kernel, lanes_of, rows_of
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.kernels.cpu.panels import ROWS, VECTORS, WORTH_A_THREAD, products, rows_from


@kernel
def _combine(
    code: Code, matrix: Memory, targets: Value, sources: Value, x: Memory, starts: Memory,
    windows: Value, n: Value, panels: Value, first: Value, last: Value, packed: Memory, out: Memory,
) -> None:  # fmt: skip
    """`first` and `last` count the `panels` of all items."""
    lanes, ahead = code.lanes, VECTORS * code.lanes
    in_window = (n + lanes - 1) // lanes
    for number in code.loop(first, last):
        item, places = number // panels, []
        for part in range(VECTORS):
            # A window's last vector overlaps the one before; a spare one repeats an item's last.
            vector = code.apply("lesser", number % panels * VECTORS + part, windows * in_window - 1)
            column = code.apply("lesser", vector % in_window * lanes, n - lanes)
            places.append((vector // in_window, column))
        for source in code.loop(0, sources):
            for part, (window, column) in enumerate(places):
                start = starts[(item * sources + source) * windows + window] + column
                packed.store((source * VECTORS + part) * lanes, x.load(start))
                x.prefetch(start + ahead)
        for top in code.loop(item * targets, (item + 1) * targets, ROWS):
            rows = rows_from(code, top, (item + 1) * targets)
            factors = [own * sources for own in rows]
            sums = products(code, matrix, factors, 1, packed, code.number(0), sources)
            for row, totals in zip(rows, sums, strict=True):
                for (window, column), total in zip(places, totals, strict=True):
                    out.store(cell := (row * windows + window) * n + column, total.value)
                out.prefetch(cell + ahead)


def run(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For windows at least a vector long."""
    (x, starts), (items, sources, windows, n), lanes = rows_of(x), x.shape, lanes_of(x.dtype)
    matrix, targets = np.ascontiguousarray(matrix), matrix.shape[1]
    out, in_window = buffers.empty((items, targets, windows, n), x.dtype), -(-n // lanes)
    panels = -(-windows * in_window // VECTORS)

    def multiply(first: int, last: int) -> None:
        packed = aligned_zeros(sources * VECTORS * lanes, x.dtype)
        _combine(matrix, targets, sources, x, starts, windows, n, panels, first, last, packed, out)

    threads.deal(multiply, items * panels, x.size * targets / WORTH_A_THREAD)
    return out
