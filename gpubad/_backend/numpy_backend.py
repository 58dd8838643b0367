"""The tuned CPU path: cache-sized tiles on all cores."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from gpubad._backend.base import Array, Backend, Item, Outcome
from gpubad._backend.threads import ordered_map, thread_pool

# Below this many samples, two of the kernels would save less than they take to load.
_WORTH_COMPILING = 2_000_000


class NumpyBackend(Backend):
    name = "numpy"
    on_host = True
    tile_elements = 1 << 18

    def __init__(self, precision: str = "float32") -> None:
        super().__init__(np, "cpu", precision)
        self.kernels = {"median": "numba_median", "consensus": "numba_consensus"}

    def tune_for(self, shape: tuple[int, int, int]) -> None:
        # Large enough that Python's share is small, and small enough to give every core some.
        self.tile_elements = min(max(math.prod(shape) // 4, 1 << 18), 1 << 20)
        if math.prod(shape) >= _WORTH_COMPILING:
            self.kernels |= {"convolve": "numba_convolve", "spreads": "numba_spreads"}

    def has_float64(self) -> bool:
        return True

    def upload(self, host: np.ndarray) -> Array:
        return host

    def to_host_together(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        return list(arrays)

    def holds(self, x: Array) -> bool:
        return isinstance(x, np.ndarray)

    def count(self, mask: Array, axis: int = -1) -> Array:
        return np.add.reduce(mask.view(np.uint8), axis=axis, dtype=np.uint32).astype(self.dtype)

    def may_have(self, mask: Array) -> bool:
        return bool(mask.any())

    def sort(self, x: Array) -> Array:
        # NumPy's SIMD sort needs contiguous rows.
        ordered = np.array(x, order="C")
        ordered.sort(axis=-1)
        return ordered

    def rfft(self, x: Array) -> Array:
        # SciPy transforms several rows at once with SIMD; NumPy does not in float32.
        import scipy.fft

        return scipy.fft.rfft(x, axis=-1, workers=1)

    def irfft(self, spectrum: Array, n: int) -> Array:
        import scipy.fft

        return scipy.fft.irfft(spectrum, n=n, axis=-1, workers=1)

    def interleaved(self, z: Array) -> Array:
        return np.ascontiguousarray(z).view(self.dtype)

    def frames(self, x: Array, length: int, step: int) -> Array:
        count = (x.shape[-1] - length) // step + 1
        strides = (*x.strides[:-1], step * x.strides[-1], x.strides[-1])
        shape = (*x.shape[:-1], count, length)
        return np.lib.stride_tricks.as_strided(x, shape, strides, writeable=False)

    def frames_at(self, x: Array, starts: np.ndarray, length: int) -> Array:
        return np.ascontiguousarray(self.frames(x, length, 1)[..., starts, :])

    def take_rows(self, x: Array, index: Array) -> Array:
        items = np.arange(len(x)).reshape(-1, *[1] * (index.ndim - 1))
        return x[items, index]

    def row_means(self, x: Array) -> Array:
        # BLAS sums short rows several times faster than NumPy's pairwise loop.
        short = x.shape[-1] <= 4096
        return (
            np.vecdot(x, np.full(x.shape[-1], 1 / x.shape[-1], x.dtype))
            if short
            else x.mean(axis=-1)
        )

    def vecdot(self, a: Array, b: Array) -> Array:
        return np.vecdot(a, b)

    @contextmanager
    def session(self) -> Iterator[None]:
        with super().session(), thread_pool():
            yield

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        return ordered_map(function, items)

    def free_memory(self) -> int:
        free = super().free_memory()
        # A container or a cluster job may be allowed far less than the machine has.
        with suppress(OSError, ValueError):
            free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) // 2)
        return free
