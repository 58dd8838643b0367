"""Offset, scale and cast on a CPU, in one pass over the samples."""

import numpy as np

from gpubad._backend.kernels.numba_simd import flat_rows, jit


@jit
def _centre(
    x: np.ndarray, starts: np.ndarray, offset: np.ndarray, scale: np.ndarray,
    out: np.ndarray, targets: np.ndarray, n: int,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        source, target = x[starts[row] : starts[row] + n], out[targets[row] : targets[row] + n]
        level, factor = offset[row], scale[row]
        for i in range(n):
            target[i] = (source[i] - level) * factor


def run(x: np.ndarray, offset: np.ndarray, scale: np.ndarray, out: np.ndarray) -> np.ndarray:
    """The rows of `out` must be contiguous."""
    each = (np.broadcast_to(part[..., 0], x.shape[:-1]).flatten() for part in (offset, scale))
    _centre(*flat_rows(x), *each, *flat_rows(out, writeable=True), x.shape[-1])
    return out
