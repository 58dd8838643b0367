"""The fused median for CPUs: the comparator network, vectorised across samples."""

from functools import lru_cache

import numba
import numpy as np

from gpubad._backend.network import median_network

MAX_VALUES = 512
# 50 wires of this many lanes stay in the L1 cache.
_LANES = 128


def _run_network(stack: np.ndarray, pairs: np.ndarray, low: int, high: int, out: np.ndarray) -> None:
    groups, size, n = stack.shape
    wires = np.zeros((size, _LANES), stack.dtype)
    for group in range(groups):
        for start in range(0, n, _LANES):
            width = min(_LANES, n - start)
            for wire in range(size):
                source = stack[group, wire, start : start + width]
                for lane in range(width):
                    wires[wire, lane] = source[lane]
            for step in range(len(pairs)):
                first, second = wires[pairs[step, 0]], wires[pairs[step, 1]]
                for lane in range(_LANES):
                    a, b = first[lane], second[lane]
                    first[lane] = a if a < b else b
                    second[lane] = a if a > b else b
            for lane in range(width):
                out[group, start + lane] = (wires[low, lane] + wires[high, lane]) * 0.5


# No `parallel`: Numba's thread pools do not survive a fork. The caller's threads share the work.
try:
    _compiled = numba.njit(nogil=True, cache=True)(_run_network)
except RuntimeError:  # nowhere to write the cache
    _compiled = numba.njit(nogil=True)(_run_network)


@lru_cache(maxsize=32)
def _pairs(size: int, lower: bool) -> np.ndarray:
    return np.array([step[:2] for step in median_network(size, lower).steps], dtype=np.uint32)


def median(stack: np.ndarray, lower: bool) -> np.ndarray:
    groups, size, n = stack.shape
    network = median_network(size, lower)
    out = np.empty((groups, n), stack.dtype)
    _compiled(np.ascontiguousarray(stack), _pairs(size, lower), network.low, network.high, out)
    return out
