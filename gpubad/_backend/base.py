"""What the algorithms need from an array library beyond the Array API standard."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import psutil

from gpubad._backend.kernels import fused as fused_kernels
from gpubad._backend.kernels.network import median_network

Array = Any
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Up to this many values, a min/max network of array calls beats a sort.
_SHORT_STACK = 9


class Backend:
    """A namespace, a device and a working precision. This base class is the portable path."""

    name = "array-api"
    #: Values can be read without a transfer, so code may branch on them.
    on_host = False
    #: Elements that one step should work on: cache-sized on a CPU, large on a GPU.
    tile_elements = 1 << 24

    def __init__(self, xp: Any, device: Any, precision: str = "float32") -> None:
        #: For each primitive, the module of this package that holds its fused kernel.
        self.kernels: dict[str, str] = {}
        self._constants: dict[int, tuple[np.ndarray, Array]] = {}
        self.xp = xp
        self.device = device
        self.precision = precision
        self.dtype = getattr(xp, precision)
        self.host_dtype = np.dtype(precision)
        self.eps = float(np.finfo(precision).eps)

    def __repr__(self) -> str:
        return f"{self.name} ({self.device})"

    def has_float64(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    # Moving data

    def asarray(self, values: Any) -> Array:
        """Send host values to the device; floats arrive in the working precision."""
        host = np.asarray(values)
        if host.dtype.kind == "f":
            host = host.astype(self.host_dtype, copy=False)
        return self.upload(host)

    def constant(self, values: np.ndarray) -> Array:
        """`asarray` for a table that never changes: it is sent once, however often it is used."""
        if id(values) not in self._constants:
            self._constants[id(values)] = (values, self.asarray(values))
        return self._constants[id(values)][1]

    def upload(self, host: np.ndarray) -> Array:
        return self.xp.asarray(host, device=self.device)

    def to_host(self, x: Array) -> np.ndarray:
        """The one way back from the device."""
        try:
            return np.asarray(x)
        except (RuntimeError, TypeError, ValueError):
            default = self.xp.__array_namespace_info__().default_device()
            return np.asarray(x.to_device(default))

    def to_host_together(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Several arrays in one transfer. Integers must be small enough for the working floats."""
        xp = self.xp
        flat = self.to_host(xp.concat([xp.reshape(self.real(x), (-1,)) for x in arrays]))
        parts = np.split(flat, np.cumsum([math.prod(x.shape) for x in arrays])[:-1])
        kinds = [
            bool
            if x.dtype == xp.bool
            else np.int64
            if xp.isdtype(x.dtype, "integral")
            else flat.dtype
            for x in arrays
        ]
        return [
            part.reshape(x.shape).astype(kind, copy=False)
            for part, x, kind in zip(parts, arrays, kinds, strict=True)
        ]

    def holds(self, x: Array) -> bool:
        """Whether `x` is this backend's kind of array, on its device."""
        namespace = getattr(x, "__array_namespace__", None)
        return namespace is not None and namespace() is self.xp and x.device == self.device

    def copy(self, x: Array) -> Array:
        """A new array that may be changed, with `x`'s gradient history."""
        return self.xp.asarray(x, copy=True)

    def full(self, shape: tuple[int, ...], value: float | bool) -> Array:
        dtype = self.xp.bool if isinstance(value, bool) else self.dtype
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def empty(self, shape: tuple[int, ...]) -> Array:
        return self.xp.empty(shape, dtype=self.dtype, device=self.device)

    def arange(self, stop: int) -> Array:
        return self.xp.arange(stop, device=self.device)

    def real(self, x: Array) -> Array:
        """`x` in the working precision."""
        return self.xp.astype(x, self.dtype, copy=False)

    def count(self, mask: Array, axis: int = -1) -> Array:
        """How many entries are true, as floats."""
        return self.xp.sum(self.real(mask), axis=axis)

    def may_have(self, mask: Array) -> bool:
        """False only if nothing is true and finding that out needs no transfer."""
        return True

    # Primitives that libraries do at very different speeds

    def sort(self, x: Array) -> Array:
        return self.xp.sort(x, axis=-1, stable=False)

    def rfft(self, x: Array) -> Array:
        return self.xp.fft.rfft(x, axis=-1)

    def irfft(self, spectrum: Array, n: int) -> Array:
        return self.xp.fft.irfft(spectrum, n=n, axis=-1)

    def interleaved(self, z: Array) -> Array:
        """Complex rows as real ones of twice the length."""
        xp = self.xp
        return xp.reshape(xp.stack([xp.real(z), xp.imag(z)], axis=-1), (*z.shape[:-1], -1))

    def frames(self, x: Array, length: int, step: int) -> Array:
        """Every whole run of `length` samples, `step` apart: (..., frames, length)."""
        count = (x.shape[-1] - length) // step + 1
        if step == length or count == 1:
            return self.xp.reshape(x[..., : count * length], (*x.shape[:-1], count, length))
        return self.frames_at(x, np.arange(count) * step, length)

    def frames_at(self, x: Array, starts: np.ndarray, length: int) -> Array:
        index = self.asarray(starts)[:, None] + self.arange(length)
        taken = self.xp.take(x, self.xp.reshape(index, (-1,)), axis=-1)
        return self.xp.reshape(taken, (*x.shape[:-1], len(starts), length))

    def take_rows(self, x: Array, index: Array) -> Array:
        """Each item's own rows: ``out[b, ...] = x[b, index[b, ...]]``."""
        xp = self.xp
        items, rows, *rest = x.shape
        flat = xp.reshape(index, (items, -1)) + self.arange(items)[:, None] * rows
        taken = xp.take(xp.reshape(x, (items * rows, *rest)), xp.reshape(flat, (-1,)), axis=0)
        return xp.reshape(taken, (*index.shape, *rest))

    def take_along(self, x: Array, index: Array) -> Array:
        """``take_along_axis`` on the last axis, for indices that are not negative."""
        return self.xp.take_along_axis(x, index, axis=-1)

    def inverse(self, matrices: Array) -> Array:
        """Of matrices that are known to be regular, so that no error is waited for."""
        return self.xp.linalg.inv(matrices)

    def row_means(self, x: Array) -> Array:
        return self.xp.mean(x, axis=-1)

    def vecdot(self, a: Array, b: Array) -> Array:
        return self.xp.sum(a * b, axis=-1)

    def matmul(self, a: Array, b: Array) -> Array:
        """A product at full precision, without touching the user's TF32 setting."""
        if self.precision != "float32" or not self.rounds_products():
            return a @ b
        # Dekker's split leaves 11 bits in each high part, which TF32 holds exactly.
        a_high, b_high = (x * 8193.0 - (x * 8193.0 - x) for x in (a, b))
        return a_high @ b_high + (a_high @ (b - b_high) + (a - a_high) @ b_high)

    def rounds_products(self) -> bool:
        """Whether float32 products currently run as TF32."""
        return False

    def median_of(self, stack: Array, *, lower: bool = False) -> Array:
        """The median over axis 1 of (groups, values, n); `lower` takes the lower middle value."""
        size = stack.shape[1]
        if size > fused_kernels.TALLEST_STACK:
            return self.portable_median(stack, lower)
        return self.fused(
            "median",
            self.portable_median,
            (stack, lower),
            lambda noise: (noise(2, size, 389), lower),
            (size, lower),
        )

    def portable_median(self, stack: Array, lower: bool) -> Array:
        xp = self.xp
        size = stack.shape[1]
        network = median_network(size, lower) if size <= _SHORT_STACK else None
        if network is None:
            ordered = self.sort(xp.permute_dims(stack, (0, 2, 1)))
            low = ordered[..., (size - 1) // 2]
            return low if lower else (low + ordered[..., size // 2]) * 0.5
        wires = [stack[:, wire, :] for wire in range(size)]
        for i, j, keep_min, keep_max in network.steps:
            a, b = wires[i], wires[j]
            wires[i] = xp.minimum(a, b) if keep_min else a
            wires[j] = xp.maximum(a, b) if keep_max else b
        if network.low == network.high:
            return wires[network.low]
        return (wires[network.low] + wires[network.high]) * 0.5

    fused = fused_kernels.run

    def tune_for(self, shape: tuple[int, int, int]) -> None:
        """Adapt to a job of (items, channels, samples)."""

    # Running

    @contextmanager
    def session(self) -> Iterator[None]:
        """The settings under which detection runs, undone afterwards."""
        with np.errstate(all="ignore"):
            yield

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        """Apply `function` to independent tiles, and yield in order."""
        return (function(item) for item in items)

    def free_memory(self) -> int:
        return int(psutil.virtual_memory().available)

    def is_out_of_memory(self, error: BaseException) -> bool:
        return isinstance(error, MemoryError)

    def release_memory(self) -> None:
        """Hand cached allocations back to the device."""
