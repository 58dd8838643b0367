"""Two steps in writing a repaired file, which only the host takes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpubad._backend.numpy_backend import NumpyBackend

# For one sum and for many, BLAS is the quicker.
_FEW_SUMS = range(2, 13)
# No vector has more lanes.
_WIDEST_VECTOR = 16
# Elements that NumPy turns over at a time, within the cache.
_TURNED = 1 << 16


def weighted_sums(matrix: np.ndarray, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`matrix` times these `rows` of the floats `x` (..., rows, samples)."""

    def probe(random: Callable[..., Any]) -> tuple[Any, ...]:
        return random(3, 11), random(13, 531), np.arange(12, 1, -1)

    arguments = (matrix.astype(x.dtype, copy=False), x, rows)
    if x.ndim > 2 or x.strides[-1] != x.itemsize or len(matrix) not in _FEW_SUMS:
        return _weighted_sums(*arguments)
    return np.asarray(
        NumpyBackend(x.dtype.name).fused("mix", _weighted_sums, arguments, probe, None)
    )


def _weighted_sums(matrix: np.ndarray, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if 2 * len(rows) > x.shape[-2]:
        # Weights of zero spare a copy of the rows, unless another one holds NaN or infinity.
        padded = np.zeros((len(matrix), x.shape[-2]), matrix.dtype)
        padded[:, rows] = matrix
        with np.errstate(invalid="ignore", over="ignore"):
            if np.isfinite(sums := padded @ x).all():
                return np.asarray(sums)
    return np.asarray(matrix @ x.take(rows, axis=-2))


def turn(x: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    """Fills the float64 rows `out` with the columns of `x`, each times its scale."""

    def probe(random: Callable[..., Any]) -> tuple[Any, ...]:
        return (100 * random(37, 19)).astype(x.dtype), random(19), None

    adjacent = all(own.strides[-1] == own.itemsize for own in (x, scales, out))
    if min(x.shape) < _WIDEST_VECTOR or not adjacent:
        _turn(x, scales, out)
    else:
        NumpyBackend("float64").fused("turn", _turn, (x, scales, out), probe, x.dtype.str)


def _turn(x: np.ndarray, scales: np.ndarray, out: np.ndarray | None) -> np.ndarray:
    out = np.empty(x.shape[::-1]) if out is None else out
    step = max(1, _TURNED // len(x) - 1)
    for first in range(0, len(out), step):
        part = slice(first, first + step)
        np.multiply(np.ascontiguousarray(x[:, part]).T, scales[part, None], out=out[part])
    return out
