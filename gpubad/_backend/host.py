"""Steps in writing a repaired file and in checking it, which only the host takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend.base import Array, Backend
from gpubad._backend.fusion.formula import formula
from gpubad._backend.lazy import LazyBlock, example, kind_of
from gpubad._backend.numpy_backend import WIDEST_VECTOR, NumpyBackend

# For more sums than these, BLAS is the quicker.
_FEW_SUMS = range(1, 13)
# Elements that NumPy turns over at a time, within the cache.
_TURNED = 1 << 16

Block = np.ndarray | LazyBlock


def weighted_sums(
    matrix: np.ndarray, x: Block, rows: np.ndarray, wanted: np.ndarray | None = None
) -> np.ndarray:
    """`matrix` times these `rows` of the floats `x` (..., rows, samples). Given a mask, only the
    samples that are `wanted` need be right."""

    def probe(random: Callable[..., Any]) -> tuple[Any, ...]:
        return random(3, 11), example(random(13, 531), x), np.arange(12, 1, -1), np.ones(531, bool)

    wanted = np.ones(x.shape[-1], bool) if wanted is None else wanted
    arguments = (matrix.astype(x.dtype, copy=False), x, rows, wanted)
    if not _has_rows(x) or len(matrix) not in _FEW_SUMS:
        return _weighted_sums(*arguments)
    return np.asarray(
        NumpyBackend(x.dtype.name).fused("mix", _weighted_sums, arguments, probe, kind_of(x))
    )


def _weighted_sums(
    matrix: np.ndarray, x: Block, rows: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    x = np.asarray(x)
    if 2 * len(rows) > x.shape[-2]:
        # Weights of zero spare a copy of the rows, unless another one holds NaN or infinity.
        padded = np.zeros((len(matrix), x.shape[-2]), matrix.dtype)
        padded[:, rows] = matrix
        with np.errstate(invalid="ignore", over="ignore"):
            if np.isfinite(sums := padded @ x).all():
                return np.asarray(sums)
    return np.asarray(matrix @ x.take(rows, axis=-2))


class Packed(NamedTuple):
    columns: np.ndarray
    #: Of each row as it was given. NaN if it has any.
    low: np.ndarray
    high: np.ndarray


def pack(x: Block, scales: np.ndarray, dtype: np.dtype) -> Packed:
    """The float64 rows `x`, each divided by its scale, as columns of floats of that `dtype`."""

    def probe(random: Callable[..., Any]) -> tuple[Any, ...]:
        return example(random(19, 137), x), 9 + random(19), dtype

    arguments = (x, np.ascontiguousarray(scales, float).reshape(len(x)), dtype)
    if not _has_squares(x):
        return _pack(*arguments)
    variant = (dtype.str, kind_of(x))
    return Packed(*NumpyBackend("float64").fused("pack", _pack, arguments, probe, variant))


def _pack(x: Block, scales: np.ndarray, dtype: np.dtype) -> Packed:
    x, out = np.asarray(x), np.empty(x.shape[::-1], dtype)
    for part in _within_cache(x):
        out[part] = (x[:, part] / scales[:, None]).T
    return Packed(out, x.min(axis=1), x.max(axis=1))


@formula
def errors(be: Backend, wanted: Array, got: Array, precision: float) -> tuple[Array, Array]:
    """Each row's largest, and the largest by which one exceeds that share of its value."""
    xp, error = be.xp, be.xp.abs(wanted - got)
    return xp.max(error, axis=1), xp.max(error - precision * xp.abs(wanted), axis=1)


def packed_errors(
    wanted: Block, stored: np.ndarray, scales: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `errors` of the columns `stored`, each times its scale, as the float64 rows `wanted`."""

    def probe(random: Callable[..., Any]) -> tuple[Any, ...]:
        small = example(random(19, 137), wanted)
        return small, (3 * random(137, 19)).astype(stored.dtype), random(19), 0.1

    arguments = (wanted, stored, scales, precision)
    if not (_has_squares(wanted) and stored.flags.c_contiguous and stored.T.shape == wanted.shape):
        return _packed_errors(*arguments)
    largest, beyond = NumpyBackend("float64").fused(
        "packed_errors", _packed_errors, arguments, probe, (stored.dtype.str, kind_of(wanted))
    )
    return largest, beyond


def _packed_errors(
    wanted: Block, stored: np.ndarray, scales: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    got = np.empty(stored.T.shape)
    for part in _within_cache(got):
        got[:, part] = (stored[part] * scales).T
    return errors(NumpyBackend("float64"), np.asarray(wanted), got, precision)


def _has_rows(x: Block) -> bool:
    """As the kernels take them."""
    if isinstance(x, LazyBlock):
        return True
    return x.ndim == 2 and x.strides[1] == x.itemsize and not x.strides[0] % x.itemsize


def _has_squares(x: Block) -> bool:
    return min(x.shape) >= WIDEST_VECTOR and x.dtype == float and _has_rows(x)


def _within_cache(x: np.ndarray) -> list[slice]:
    step = max(1, _TURNED // len(x) - 1)
    return [slice(first, first + step) for first in range(0, x.shape[1], step)]
