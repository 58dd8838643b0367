"""Transposes, divides and narrows on a CPU, and finds each row's range, in one pass."""

from typing import Any

import numpy as np

from gpubad._backend import buffers
from gpubad._backend.kernels.cpu.code import Code
from gpubad._backend.kernels.cpu.compiler import kernel
from gpubad._backend.kernels.cpu.squares import in_squares, squares


@kernel
def _pack(code: Code, *arguments: Any) -> None:
    *x, rows, scales, out, lows, highs = arguments
    for row, sample, turned in squares(code, x, out):
        scale, low, high = scales.load(row), lows.load(row), highs.load(row)
        for k, own in enumerate(turned):
            out.store((sample + k) * rows + row, own / scale)
            low, high = code.apply("lesser", low, own), code.apply("maximum", high, own)
        lows.store(row, low)
        highs.store(row, high)


def run(x: Any, scales: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    out = buffers.empty(x.shape[::-1], dtype)
    low, high = np.full(len(x), np.inf), np.full(len(x), -np.inf)
    _pack(*in_squares(x), len(x), scales, out, low, high)
    return out, np.minimum(low, high), high  # which has any NaN
