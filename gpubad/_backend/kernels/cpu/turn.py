"""Transposes and scales on a CPU, a square of vectors at a time, from either order of bytes."""

from collections.abc import Iterator

import numpy as np

from gpubad._backend.kernels.cpu.code import Code, Value
from gpubad._backend.kernels.cpu.compiler import kernel
from gpubad._backend.kernels.cpu.memory import Memory

# So many rows and columns are done before any others, so that their cache lines are used up.
_SIDE = 16


@kernel
def _turn(
    code: Code, out: Memory, step: Value, x: Memory, stride: Value, rows: Value, columns: Value,
    scales: Memory,
) -> None:  # fmt: skip
    lanes = code.lanes

    def squares(first: Value, total: Value) -> Iterator[Value]:
        """The last one overlaps the one before it."""
        for start in code.loop(first, code.apply("lesser", first + _SIDE, total), lanes):
            yield code.apply("lesser", start, total - lanes)

    for top in code.loop(0, rows, _SIDE):
        for left in code.loop(0, columns, _SIDE):
            for column in squares(left, columns):
                for row in squares(top, rows):
                    read = (x.load((row + k) * stride + column) for k in range(lanes))
                    turned = code.transposed([code.cast(own, out.dtype) for own in read])
                    for k, own in enumerate(turned):
                        out.store((column + k) * step + row, own * scales[column + k])


def run(x: np.ndarray, scales: np.ndarray, out: np.ndarray | None) -> np.ndarray:
    """Neither side of `x` may be shorter than a vector."""
    out = np.empty(x.shape[::-1]) if out is None else out
    _turn(out, out.strides[0] // out.itemsize, x, x.strides[0] // x.itemsize, *x.shape, scales)
    return out
