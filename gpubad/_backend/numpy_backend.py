"""The tuned CPU path: cache-sized tiles on all cores."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpubad._backend import buffers, threads
from gpubad._backend.base import Array, Backend, Item, Outcome
from gpubad._backend.kernels import fused
from gpubad._backend.kernels.cpu import payback

_PRIMITIVES = (
    "formula", "spectra", "smallest", "consensus", "convolve", "spreads", "mix", "pack",
    "packed_errors", "select", "gram", "scale",
)  # fmt: skip
_KERNELS = {primitive: f"cpu.{primitive}" for primitive in _PRIMITIVES}
# SciPy's FFT takes a tenth of a second to import, which it makes up for over this many samples.
# What is smaller than the second number is a kernel's self-check, or some such aside.
_FFT_REPAYS, _FFT_ASIDE = 10_000_000, 1 << 16
# Multiplications that are worth waking another thread for.
_PRODUCTS = 10_000_000
# With fewer rows or samples, the kernel's panels would be half empty, and BLAS is the quicker.
_FEWEST_FOR_GRAM = 48
# So many elements fit a core's own cache, beside what is made of them.
_IN_CACHE = 1 << 17
#: No vector has more lanes.
WIDEST_VECTOR = 16


class NumpyBackend(Backend):
    name = "numpy"
    on_host = True
    plain_array = np.ndarray
    tile_elements = 1 << 18
    # Under this, calling a kernel takes longer than NumPy's few passes do.
    fewest_fused = 1 << 10

    def __init__(self, precision: str = "float32") -> None:
        super().__init__(np, "cpu", precision)
        self.kernels = dict(_KERNELS)
        self._samples, self._seen = 0, float(payback.count(0))

    def tune_for(self, shape: tuple[int, int, int], *, eager: bool | None = None) -> None:
        self._samples = math.prod(shape)
        if eager is None:
            self._seen = payback.count(self._samples)
        else:
            self._seen = math.inf if eager else 0
        # Large enough that Python's share is small, and small enough to give every core some.
        largest = 1 << 22 if self.fuses() else 1 << 21
        self.tile_elements = min(max(self._samples // 4, 1 << 18), largest)

    def repays(self, primitive: str) -> bool:
        return payback.repays(primitive, self._seen) or fused.kernels_demanded()

    def _fft(self, x: Array) -> Any:
        if "scipy.fft" not in sys.modules and (self._samples < _FFT_REPAYS or x.size < _FFT_ASIDE):
            return np.fft
        # SciPy transforms several rows at once with SIMD; NumPy does not in float32.
        import scipy.fft

        return scipy.fft

    def has_float64(self) -> bool:
        return True

    def upload(self, host: np.ndarray) -> Array:
        return host

    def to_host_together(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        return list(arrays)

    def empty(self, shape: tuple[int, ...]) -> Array:
        return buffers.empty(shape, self.host_dtype)

    def empty_as(self, x: Array, shape: tuple[int, ...]) -> Array:
        return buffers.empty(shape, x.dtype)

    def allocate(self, shape: tuple[int, ...], dtype: str) -> Array:
        return buffers.empty(shape, np.dtype(dtype))

    def holds(self, x: Array) -> bool:
        return isinstance(x, np.ndarray)

    def _count(self, mask: Array, axis: int) -> Array:
        return np.add.reduce(mask.view(np.uint8), axis=axis, dtype=np.uint32).astype(self.dtype)

    def may_have(self, mask: Array | Callable[[], Array]) -> bool:
        return bool((mask() if callable(mask) else mask).any())

    def most(self, mask: Array) -> int:
        return max(1, int(mask.sum(axis=-1).max()))

    def logarithm(self, x: Array) -> Array:
        return np.log(x, out=x)

    def sort(self, x: Array, *, overwrite: bool = False) -> Array:
        ordered = x
        if not (overwrite and x.flags.c_contiguous):  # which NumPy's SIMD sort needs
            ordered = self.empty_as(x, x.shape)
            ordered[...] = x
        ordered.sort(axis=-1)
        return ordered

    def median_of(self, stack: Array, axis: int = 1, *, lower: bool = False) -> Array:
        median, count = super().median_of, math.prod(stack.shape[:axis])
        if stack.size <= _IN_CACHE or count < 2 or self.fuses():
            return median(stack, axis, lower=lower)
        # A network passes over its wires many times.
        rows, step = stack.reshape(count, *stack.shape[axis:]), -(-_IN_CACHE * count // stack.size)
        out = self.empty_as(stack, (count, *rows.shape[2:]))
        for first in range(0, count, step):
            out[first : first + step] = median(rows[first : first + step], lower=lower)
        return out.reshape(*stack.shape[:axis], *rows.shape[2:])

    def product(self, a: Array, b: Array) -> Array:
        # Threads share whole matrices alone, so that no rounding depends on their number.
        worth = a.size * b.shape[-1] / _PRODUCTS
        axis = next((axis for axis, size in enumerate(a.shape[:-2]) if size > 1), None)
        if a.shape[:-2] != b.shape[:-2] or min(a.ndim, b.ndim) < 2:
            return a @ b
        out = buffers.empty((*a.shape[:-1], b.shape[-1]), np.result_type(a, b))
        if worth < 2 or axis is None:
            return np.matmul(a, b, out=out)

        def multiply(first: int, last: int) -> None:
            part = (*[slice(None)] * axis, slice(first, last))
            np.matmul(a[part], b[part], out=out[part])

        threads.share(multiply, out.shape[axis], worth)
        return out

    def gram(self, x: Array, *, centre: bool = False) -> Array:
        def portable(x: Array, centre: bool) -> Array:
            return Backend.gram(self, x, centre=centre)

        if min(x.shape[-2:]) < _FEWEST_FOR_GRAM or x.dtype != self.dtype:
            return portable(x, centre)
        return self.fused(
            "gram", portable, (x, centre), lambda noise: (noise(2, 37, 531) / 8, centre), centre
        )

    def rfft(self, x: Array) -> Array:
        return self._fft(x).rfft(x, axis=-1)

    def irfft(self, spectrum: Array, n: int) -> Array:
        return self._fft(spectrum).irfft(spectrum, n=n, axis=-1)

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

    def _vecdot(self, a: Array, b: Array) -> Array:
        return np.vecdot(a, b)

    @contextmanager
    def session(self) -> Iterator[None]:
        with super().session(), threads.thread_pool():
            yield

    def release_memory(self) -> None:
        buffers.release()

    def map(
        self, function: Callable[[Item], Outcome], items: Iterable[Item], most: int | None = None
    ) -> Iterator[Outcome]:
        return threads.ordered_map(function, items, most)
