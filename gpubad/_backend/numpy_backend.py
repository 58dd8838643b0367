"""The tuned CPU path: cache-sized tiles on all cores."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from gpubad._backend.base import Array, Backend, Item, Outcome
from gpubad._backend.kernels.fused import kernels_demanded
from gpubad._backend.kernels.payback import Ledger
from gpubad._backend.threads import ordered_map, thread_pool

_PRIMITIVES = (
    *("median", "consensus", "convolve", "spreads", "centre", "shapes", "thinned"),
    *("neighbors", "departures", "detrend", "vecdot", "smallest"),
)
# Rows up to this length are short, and from this many elements a kernel outruns its own call.
_SHORT_ROW, _MANY = 128, 1 << 14
# Once glibc has seen a block of this size freed, it keeps smaller ones for reuse. Otherwise every
# temporary array of a tile goes back to the system and is paged in anew. No page is touched here.
np.empty(31 << 20, np.uint8)


class NumpyBackend(Backend):
    name = "numpy"
    on_host = True
    tile_elements = 1 << 18

    def __init__(self, precision: str = "float32") -> None:
        super().__init__(np, "cpu", precision)
        self.kernels = {primitive: f"numba_{primitive}" for primitive in _PRIMITIVES}
        self._ledger = Ledger()

    def tune_for(self, shape: tuple[int, int, int], *, eager: bool = False) -> None:
        # Large enough that Python's share is small, and small enough to give every core some.
        self.tile_elements = min(max(math.prod(shape) // 4, 1 << 18), 1 << 21)
        self._ledger = Ledger(math.prod(shape), eager=eager)

    def repays(self, kernel: str) -> bool:
        return kernels_demanded() or self._ledger.repays(kernel)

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

    def may_have(self, mask: Array | Callable[[], Array]) -> bool:
        return bool((mask() if callable(mask) else mask).any())

    def most(self, mask: Array) -> int:
        return max(1, int(mask.sum(axis=-1).max()))

    def sort(self, x: Array) -> Array:
        # NumPy's SIMD sort needs contiguous rows.
        ordered = np.array(x, order="C")
        ordered.sort(axis=-1)
        return ordered

    def rfft(self, x: Array) -> Array:
        if not self._ledger.fast_fft:
            return super().rfft(x)
        # SciPy transforms several rows at once with SIMD; NumPy does not in float32.
        import scipy.fft

        return scipy.fft.rfft(x, axis=-1, workers=1)

    def irfft(self, spectrum: Array, n: int) -> Array:
        if not self._ledger.fast_fft:
            return super().irfft(spectrum, n)
        import scipy.fft

        return scipy.fft.irfft(spectrum, n=n, axis=-1, workers=1)

    def interleaved(self, z: Array) -> Array:
        return np.ascontiguousarray(z).view(self.dtype)

    def take_along(self, x: Array, index: Array) -> Array:
        if x.shape[:-1] != index.shape[:-1] or not x.flags.c_contiguous:
            return super().take_along(x, index)
        return x.take(index + np.arange(0, x.size, x.shape[-1]).reshape(*x.shape[:-1], 1))

    def frames(self, x: Array, length: int, step: int) -> Array:
        count = (x.shape[-1] - length) // step + 1
        strides = (*x.strides[:-1], step * x.strides[-1], x.strides[-1])
        shape = (*x.shape[:-1], count, length)
        return np.lib.stride_tricks.as_strided(x, shape, strides, writeable=False)

    def frames_at(self, x: Array, starts: np.ndarray, length: int) -> Array:
        return np.ascontiguousarray(self.frames(x, length, 1)[..., starts, :])

    def take_rows(self, x: Array, index: Array) -> Array:
        items = np.arange(len(x)).reshape(-1, *[1] * (index.ndim - 1))
        if not x.flags.c_contiguous:
            return x[items, index]
        return x.reshape(-1, *x.shape[2:]).take(index + items * x.shape[1], axis=0)

    def row_means(self, x: Array) -> Array:
        # BLAS sums short rows several times faster than NumPy's pairwise loop.
        short = x.shape[-1] <= 4096
        return (
            np.vecdot(x, np.full(x.shape[-1], 1 / x.shape[-1], x.dtype))
            if short
            else x.mean(axis=-1)
        )

    def vecdot(self, a: Array, b: Array) -> Array:
        alike = a.shape == b.shape and a.dtype == b.dtype == self.dtype
        if (
            alike
            and a.size >= _MANY
            and a.shape[-1] <= _SHORT_ROW
            and a.flags.carray
            and b.flags.carray
        ):
            return self.fused("vecdot", np.vecdot, (a, b), lambda noise: noise(2, 5, 37), None)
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
