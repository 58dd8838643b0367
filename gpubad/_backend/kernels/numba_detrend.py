"""Fits a line to each window and takes it off, while the window sits in the cache."""

import numpy as np

from gpubad._backend.kernels.numba_simd import dot, flat_rows, jit


@jit
def _detrend(
    x: np.ndarray, starts: np.ndarray, line: np.ndarray, rest: np.ndarray, trend: np.ndarray
) -> None:
    n, ramp, real = rest.shape[1], line[1], x.dtype.type
    spread = dot(ramp, 0, ramp, 0, n)
    for row, start in enumerate(starts):
        own, target = x[start : start + n], rest[row]
        mean, rise = real(dot(own, 0, line[0], 0, n) / n), dot(own, 0, ramp, 0, n) / spread
        trend[row, 0], trend[row, 1] = mean, rise
        for i in range(n):
            target[i] = own[i] - (mean + rise * ramp[i])


def run(x: np.ndarray, trend: np.ndarray) -> np.ndarray:
    n, rest = x.shape[-1], np.empty(x.shape, x.dtype)
    line = np.array([np.ones(n), np.linspace(-0.5, 0.5, n)], x.dtype)
    _detrend(*flat_rows(x), line, rest.reshape(-1, n), trend.reshape(-1, 2))
    return rest
