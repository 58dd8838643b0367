"""Products of many short rows on a CPU, where a call to BLAS for each costs more than the sums."""

import numpy as np

from gpubad._backend.kernels.numba_simd import dot, jit


@jit
def _products(a: np.ndarray, b: np.ndarray, n: int, out: np.ndarray) -> None:
    for row in range(len(out)):
        out[row] = dot(a, row * n, b, row * n, n)


def run(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For writeable, contiguous arrays of one shape."""
    out = np.empty(a.shape[:-1], a.dtype)
    _products(a.ravel(), b.ravel(), a.shape[-1], out.ravel())
    return out
