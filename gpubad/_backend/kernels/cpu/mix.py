"""A few weighted sums of many long rows on a CPU.

BLAS would first copy the rows, which for so few sums takes longer than the sums do.
"""

import numpy as np

from gpubad._backend import buffers
from gpubad._backend.kernels.cpu.code import Code, Value
from gpubad._backend.kernels.cpu.compiler import kernel, rows_of
from gpubad._backend.kernels.cpu.memory import Memory

# So many rows are read side by side, over so many samples, whose sums stay in the nearest cache.
_TOGETHER, _STRETCH = 8, 512


@kernel
def _mix(
    code: Code, matrix: Memory, targets: Value, sources: Value, x: Memory, starts: Memory,
    n: Value, out: Memory,
) -> None:  # fmt: skip
    grouped = sources - sources % _TOGETHER
    for first in code.loop(0, n, _STRETCH):
        last = code.apply("lesser", first + _STRETCH, n)
        for target in code.loop(0, targets):
            for i, mask in code.vectors(first, last):
                out.store(target * n + i, 0, mask)
        for size, low, high in ((_TOGETHER, 0, grouped), (1, grouped, sources)):
            for source in code.loop(low, high, size):
                rows = [starts[source + k] for k in range(size)]
                for i, mask in code.vectors(first, last):
                    values = [x.load(row + i, mask) for row in rows]
                    for target in code.loop(0, targets):
                        total = out.load(target * n + i, mask)
                        for k, own in enumerate(values):
                            total = total + own * matrix[target * sources + source + k]
                        out.store(target * n + i, total, mask)


def run(matrix: np.ndarray, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    (x, starts), out = rows_of(x), buffers.empty((len(matrix), x.shape[1]), x.dtype)
    _mix(np.ascontiguousarray(matrix), *matrix.shape, x, starts[rows], x.shape[1], out)
    return out
