"""The places of each row's few smallest values on a CPU, without sorting the rest."""

import numpy as np

from gpubad._backend.kernels.numba_simd import jit


@jit
def _smallest(x: np.ndarray, out: np.ndarray) -> None:
    k = out.shape[1]
    for row in range(len(x)):
        values, best = x[row], out[row]
        for i in range(len(values)):
            place = min(i, k - 1)
            if i < k or values[i] < values[best[place]]:
                while place and values[i] < values[best[place - 1]]:
                    best[place] = best[place - 1]
                    place -= 1
                best[place] = i


def run(x: np.ndarray, k: int) -> np.ndarray:
    rows = np.require(x, requirements=["C", "W"]).reshape(-1, x.shape[-1])
    out = np.empty((len(rows), k), np.int64)
    _smallest(rows, out)
    return out.reshape(*x.shape[:-1], k)
