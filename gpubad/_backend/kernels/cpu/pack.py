"""Transposes, divides and narrows on a CPU, in one pass."""

import numpy as np

from gpubad._backend import buffers
from gpubad._backend.kernels.cpu.code import Code, Value
from gpubad._backend.kernels.cpu.compiler import kernel
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.kernels.cpu.squares import squares


@kernel
def _pack(
    code: Code, x: Memory, stride: Value, rows: Value, samples: Value, scales: Memory, out: Memory
) -> None:
    for row, sample, turned in squares(code, x, stride, rows, samples):
        scale = scales.load(row)
        for k, own in enumerate(turned):
            out.store((sample + k) * rows + row, own / scale)


def run(x: np.ndarray, scales: np.ndarray, dtype: np.dtype) -> np.ndarray:
    out = buffers.empty(x.shape[::-1], dtype)
    _pack(x, x.strides[0] // x.itemsize, *x.shape, scales, out)
    return out
