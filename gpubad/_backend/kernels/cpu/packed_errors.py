"""Compares rows with numbers that are stored sample by sample, on a CPU and without a copy."""

import numpy as np

from gpubad._backend.kernels.cpu.code import Code, Value
from gpubad._backend.kernels.cpu.compiler import kernel
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.kernels.cpu.squares import AHEAD, squares


@kernel
def _errors(
    code: Code, wanted: Memory, stride: Value, rows: Value, samples: Value, stored: Memory,
    scales: Memory, precision: Memory, largest: Memory, beyond: Memory,
) -> None:  # fmt: skip
    code.contracts = False  # a reader rounds the product, and codes must then be equal
    for row, sample, turned in squares(code, wanted, stride, rows, samples):
        scale, most, excess = scales.load(row), largest.load(row), beyond.load(row)
        for k, own in enumerate(turned):
            stored.prefetch((sample + k + AHEAD) * rows + row)
            got = code.cast(stored.load((sample + k) * rows + row), wanted.dtype) * scale
            error = code.apply("abs", own - got)
            most = code.apply("maximum", most, error)
            excess = code.apply("maximum", excess, error - code.apply("abs", own) * precision[0])
        largest.store(row, most)
        beyond.store(row, excess)


def run(
    wanted: np.ndarray, stored: np.ndarray, scales: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    largest, beyond = np.full((2, len(wanted)), -np.inf)
    stride, share = wanted.strides[0] // wanted.itemsize, np.array([precision], float)
    _errors(wanted, stride, *wanted.shape, stored, scales, share, largest, beyond)
    return largest, beyond
