"""Compares rows with numbers that are stored sample by sample, on a CPU and without a copy."""

from typing import Any

import numpy as np

from gpubad._backend.kernels.cpu.code import Code
from gpubad._backend.kernels.cpu.compiler import kernel
from gpubad._backend.kernels.cpu.squares import in_squares, squares


@kernel
def _errors(code: Code, *arguments: Any) -> None:
    *wanted, rows, stored, scales, precision, largest, beyond, totals = arguments
    code.contracts = False  # a reader rounds the product, and codes must then be equal
    share = code.vector(precision[0])
    for row, sample, turned in squares(code, wanted, stored):
        scale, most, excess, total = (own.load(row) for own in (scales, largest, beyond, totals))
        for k, own in enumerate(turned):
            got = code.cast(stored.load((sample + k) * rows + row), own.dtype) * scale
            error = code.apply("abs", own - got)
            over = error - code.apply("abs", own) * share
            most, excess = code.apply("greater", most, error), code.apply("greater", excess, over)
            total += over  # which keeps a NaN, at less cost than the other two would
        largest.store(row, most)
        beyond.store(row, excess)
        totals.store(row, total)


def run(
    wanted: Any, stored: np.ndarray, scales: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    found, totals = np.full((2, len(wanted)), -np.inf), np.zeros(len(wanted))
    share = np.array([precision], float)
    _errors(*in_squares(wanted), len(wanted), stored, scales, share, *found, totals)
    found[:, np.isnan(totals)] = np.nan
    return found[0], found[1]
