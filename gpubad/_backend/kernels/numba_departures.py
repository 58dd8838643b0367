"""How a window departs from its prediction, measured while both sit in the cache."""

import numpy as np

from gpubad._backend.kernels.numba_simd import dot, extremes, flat_rows, jit


@jit
def _departures(
    x: np.ndarray, starts: np.ndarray, predicted: np.ndarray, theirs: np.ndarray,
    rest: np.ndarray, change: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    n, lag = len(rest), len(rest) - len(change)
    later = rest[lag:]
    for row in range(len(starts)):
        own, other = x[starts[row] : starts[row] + n], predicted[theirs[row] : theirs[row] + n]
        for i in range(n):
            rest[i] = own[i] - other[i]
        for i in range(n - lag):
            change[i] = later[i] - rest[i]
        fall, rise = extremes(change, 0, n - lag)
        bottom, top = extremes(rest, 0, n)
        out[row, 0], out[row, 1] = max(rise, -fall), top - bottom
        out[row, 2] = dot(rest, 0, other, 0, n)
        out[row, 3] = dot(rest, 0, rest, 0, n)
        out[row, 4] = dot(other, 0, other, 0, n)


def run(x: np.ndarray, predicted: np.ndarray, lag: int) -> np.ndarray:
    n, (flat, starts) = x.shape[-1], flat_rows(x)
    out = np.empty((len(starts), 5), x.dtype)
    scratch = np.empty(n, x.dtype), np.empty(n - lag, x.dtype)
    _departures(flat, starts, *flat_rows(predicted), *scratch, out)
    return out.reshape(*x.shape[:-1], -1)
