"""The values of a lazy block, on a CPU."""

from typing import Any

import numpy as np

from gpubad._backend import buffers
from gpubad._backend.kernels.cpu.code import Code
from gpubad._backend.kernels.cpu.compiler import kernel
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.kernels.cpu.rows import Rows, rows_as_arguments
from gpubad._backend.lazy import LazyBlock

# Samples, which stay in the nearest cache.
_STRETCH = 1024


@kernel
def _scale(code: Code, *arguments: Any) -> None:
    *given, count, n, out = arguments
    x = Rows(code, _STRETCH, *given)
    for first in code.loop(0, n, _STRETCH):
        x.move_to(first, last := code.apply("lesser", first + _STRETCH, n))
        for row in code.loop(0, count):
            own = Memory(code, x.address(row, 0, 1), x.dtype)
            for i, mask in code.vectors(first, last):
                out.store(row * n + i, own.load(i, mask), mask)


def run(x: LazyBlock) -> np.ndarray:
    out = buffers.empty(x.shape, x.dtype)
    _scale(*rows_as_arguments(x, 1, _STRETCH), *x.shape, out)
    return out
