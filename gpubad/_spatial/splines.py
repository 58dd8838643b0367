"""Spherical spline weights (Perrin et al. 1989), built on the host.

Always in float64: the systems are so ill-conditioned that float32 ruins dense montages.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legval

from gpubad._backend import Array, Backend
from gpubad._spatial.blocks import absent_block
from gpubad._spatial.geometry import is_placed

_ORDER, _TERMS, _RIDGE = 4, 50, 1e-5
_CACHE_BYTES = 64 << 20


class _WeightCache:
    """Least recently used arrays, within a bound on their bytes."""

    def __init__(self) -> None:
        self.entries: OrderedDict[Any, tuple[np.ndarray, ...]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Any, build: Callable[[], tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
        with self._lock:
            found = self.entries.pop(key, None)
        found = found or build()
        with self._lock:
            self.entries[key] = found
            while self.size() > _CACHE_BYTES or len(self.entries) > 256:
                self.entries.popitem(last=False)
        return found

    def size(self) -> int:
        return sum(array.nbytes for arrays in self.entries.values() for array in arrays)


cache = _WeightCache()


def _kernel(positions: np.ndarray) -> np.ndarray:
    """The spline's value between every two sensors, seen from the coordinates' origin."""

    def build() -> tuple[np.ndarray, ...]:
        points = np.nan_to_num(positions)
        unit = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
        n = np.arange(1.0, _TERMS + 1)
        coefficients = (2 * n + 1) / ((n * (n + 1)) ** _ORDER * 4 * np.pi)
        upper = np.triu_indices(len(unit))
        kernel = np.empty((len(unit), len(unit)))
        kernel[upper] = kernel.T[upper] = legval((unit @ unit.T)[upper], np.r_[0, coefficients])
        return (kernel,)

    return cache.get(positions.tobytes(), build)[0]


def bordered_inverse(kernels: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Of (..., n, n) with `noise` on the diagonal, and a border that makes weights sum to one."""
    *lead, size, _ = kernels.shape
    system = np.ones((*lead, size + 1, size + 1))
    system[..., :size, :size] = kernels
    system[..., range(size), range(size)] += noise
    system[..., size, size] = 0.0
    return np.linalg.inv(system)


def _inverse(kernel: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """(..., sources + 1, sources): from their values to the spline's terms and its constant."""
    return bordered_inverse(kernel[sources[..., :, None], sources[..., None, :]], _RIDGE)[..., :-1]


def spline_weights(positions: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Weights (..., targets, sources) for index arrays `sources` (..., k) and `targets` (t,)."""
    kernel = _kernel(positions)
    size, inverse = sources.shape[-1], _inverse(kernel, sources)
    reach = np.swapaxes(kernel[:, targets][sources], -1, -2)
    return np.asarray(reach @ inverse[..., :size, :] + inverse[..., size:, :])


def montage_inverse(positions: np.ndarray) -> np.ndarray:
    """The inverse P of the whole montage's spline system, with zeros for a missing position.

    For any set B of absent channels, their splines from all others G are ``-inv(P[B, B]) P[B, G]``,
    so only a small block has to be solved for each set.
    """

    def build() -> tuple[np.ndarray, ...]:
        placed = np.flatnonzero(is_placed(positions))
        whole = np.zeros((len(positions),) * 2)
        whole[np.ix_(placed, placed)] = _inverse(_kernel(positions), placed)[:-1]
        return (whole,)

    return cache.get(("inverse", positions.tobytes()), build)[0]


def absent_splines(be: Backend, whole: Array, absent: Array, members: Array) -> tuple[Array, Array]:
    """From `montage_inverse`, for masks (items, channels): rows (items, most) and their weights
    (items, most, channels). Spare rows have weights of zero, and so have those of an item that
    has nobody to draw on."""
    served = absent & be.xp.any(members & ~absent, axis=-1, keepdims=True)
    rows, theirs, inverse = absent_block(be, whole, served)
    return rows, be.matmul(inverse, theirs) * -be.real(~absent)[:, None, :]


def random_subsets(uniforms: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """One subset a row of `uniforms`: each u removes item round(u (m - 1)) of the m left."""
    count, size = uniforms.shape
    left = np.tile(candidates, (count, 1))
    drawn = np.empty((count, size), np.int64)
    for step in range(size):
        m = left.shape[1]
        chosen = np.arange(m) == np.round(uniforms[:, step, None] * (m - 1))
        drawn[:, step] = left[chosen]
        left = left[~chosen].reshape(count, m - 1)
    return drawn


def ransac_weights(
    positions: np.ndarray, good: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Subsets (subsets, size) of the `good` channels, and their weights for every channel."""

    def build() -> tuple[np.ndarray, ...]:
        subsets = random_subsets(uniforms, np.flatnonzero(good))
        return subsets, spline_weights(positions, subsets, np.arange(len(good)))

    key = (positions.tobytes(), good.tobytes(), uniforms.shape, uniforms.tobytes())
    return cache.get(key, build)


def repair_matrix(positions: np.ndarray, bad: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """(channels, channels), whose `bad` rows interpolate from the `donors`."""
    matrix = np.zeros((len(positions),) * 2)
    targets, sources = np.flatnonzero(bad), np.flatnonzero(donors)
    if len(targets) and len(sources):
        matrix[np.ix_(targets, sources)] = spline_weights(positions, sources, targets)
    return matrix
