"""What the algorithms need from an array library beyond the Array API standard."""

import math
import platform
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from gpubad._backend import threads
from gpubad._backend.fusion.formula import formula
from gpubad._backend.kernels import fused as fused_kernels
from gpubad._backend.kernels.network import TALLEST_STACK, median_network
from gpubad._backend.memory import free_on_host

Array = Any
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Rows up to this length are sorted by a network, where that is fused.
SHORT_ROW = 16
# A tile has too few rows over this length to keep a GPU busy with a block of threads for each.
LONG_ROW = 1 << 19
# Samples that are worth starting a thread for.
_CENTRED_BY_A_THREAD = 1 << 21


def centre_into(x: np.ndarray, offset: np.ndarray, out: np.ndarray) -> None:
    """``x - offset`` in the wider of their types, cast as it is written: one pass, on all cores.
    A GPU takes the samples faster than one core can make them ready."""
    axis = int(x.shape[1] > x.shape[0])

    def centre(first: int, last: int) -> None:
        some = (*[slice(None)] * axis, slice(first, last))
        np.subtract(x[some], offset[some], out=out[some], casting="same_kind")

    worth = x.size / _CENTRED_BY_A_THREAD
    with threads.thread_pool() if worth >= 2 else nullcontext():
        threads.share(centre, x.shape[axis], worth)


class Backend:
    """A namespace, a device and a working precision. This base class is the portable path."""

    name = "array-api"
    #: Values can be read without a transfer, so code may branch on them.
    on_host = False
    #: Elements that one step should work on: cache-sized on a CPU, large on a GPU.
    tile_elements = 1 << 25
    #: Up to this many values, a network of minima and maxima finds a median sooner than a sort.
    network_size = 9
    #: A formula is fused if one of its arrays has this many elements.
    fewest_fused = 1
    #: A type whose arrays it always `holds`, and whose `layout` is their own attributes.
    plain_array: type | None = None

    def __init__(self, xp: Any, device: Any, precision: str = "float32") -> None:
        #: For each primitive, the module of this package that holds its fused kernel.
        self.kernels: dict[str, str] = {}
        self._constants: dict[int, tuple[np.ndarray, Array]] = {}
        self._ranges: dict[int, Array] = {}
        #: True during a session in which the user allows them, since asking anew takes a while.
        self.allows_kernels = False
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

    def upload_filled(self, shape: tuple[int, ...], fill: Callable[[np.ndarray], Any]) -> Array:
        """Floats that `fill` writes on the host, straight into the memory they are sent from."""
        host = np.empty(shape, self.host_dtype)
        fill(host)
        return self.upload(host)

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
        order = sorted(range(len(arrays)), key=lambda place: str(arrays[place].dtype))
        alike = groupby((xp.reshape(arrays[place], (-1,)) for place in order), lambda x: x.dtype)
        flat = self.to_host(xp.concat([self.real(xp.concat(list(own))) for _, own in alike]))
        sizes = [math.prod(arrays[place].shape) for place in order]
        split = np.split(flat, np.cumsum(sizes)[:-1])
        parts = [split[place] for place in np.argsort(order)]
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

    def empty_as(self, x: Array, shape: tuple[int, ...]) -> Array:
        return self.xp.empty(shape, dtype=x.dtype, device=self.device)

    def allocate(self, shape: tuple[int, ...], dtype: str) -> Array:
        """For a kernel to write to."""
        return self.xp.empty(shape, dtype=getattr(self.xp, dtype), device=self.device)

    def layout(self, x: Array) -> tuple[Any, ...]:
        """For a kernel: NumPy's dtype, or None if it may not be read; shape; strides in bytes."""
        return x.dtype, x.shape, x.strides

    def arange(self, stop: int) -> Array:
        """Shared between callers, so it must not be changed."""
        if stop not in self._ranges:
            self._ranges[stop] = self.xp.arange(stop, device=self.device)
        return self._ranges[stop]

    def real(self, x: Array) -> Array:
        """`x` in the working precision."""
        return self.xp.astype(x, self.dtype, copy=False)

    @formula
    def count(self, mask: Array, axis: int = -1) -> Array:
        """How many entries are true, as floats."""
        return self._count(mask, axis)

    def _count(self, mask: Array, axis: int) -> Array:
        return self.xp.sum(self.real(mask), axis=axis)

    def may_have(self, mask: Array | Callable[[], Array]) -> bool:
        """False only if nothing is true and finding that out needs no transfer. A mask given as a
        function is computed only where it can be looked at."""
        return True

    def most(self, mask: Array) -> int:
        """At least 1, and at least the true entries of any row: all, where counting would wait."""
        return int(mask.shape[-1])

    # Primitives that libraries do at very different speeds

    def lesser(self, a: Array, b: Array) -> Array:
        """`minimum`, of values that are not NaN."""
        return self.xp.minimum(a, b)

    def greater(self, a: Array, b: Array) -> Array:
        return self.xp.maximum(a, b)

    def rectified(self, x: Array) -> Array:
        """With 0 for what is negative."""
        return self.xp.clip(x, min=0.0)

    def logarithm(self, x: Array) -> Array:
        """It may take the place of `x`."""
        return self.xp.log(x)

    def sort(self, x: Array, *, overwrite: bool = False) -> Array:
        """With `overwrite`, it may happen in `x` itself."""
        return self.xp.sort(x, axis=-1, stable=False)

    def order(self, x: Array) -> Array:
        """The indices that sort each row, with ties in their own order."""
        return self.xp.argsort(x, axis=-1, stable=True)

    def smallest(self, x: Array, k: int) -> Array:
        """The first `k` of `order`, for rows without NaN."""

        def portable(x: Array, k: int) -> Array:
            return self.order(x)[..., :k]

        if k > SHORT_ROW:
            return portable(x, k)
        return self.fused("smallest", portable, (x, k), lambda noise: (noise(19, 99), k), k)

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
        flat = index
        if items > 1:
            flat = xp.reshape(index, (items, -1)) + self.arange(items)[:, None] * rows
        taken = xp.take(xp.reshape(x, (items * rows, *rest)), xp.reshape(flat, (-1,)), axis=0)
        return xp.reshape(taken, (*index.shape, *rest))

    def weighted_rows(self, x: Array, index: Array, weights: Array) -> Array:
        """For `index` and `weights` (items, rows, k): each row's sum of those rows of `x`."""
        flat = self.take_rows(self.xp.reshape(x, (*x.shape[:2], -1)), index)
        sums = self.matmul(weights[:, :, None, :], flat)
        return self.xp.reshape(sums, (*index.shape[:2], *x.shape[2:]))

    def take_along(self, x: Array, index: Array) -> Array:
        """``take_along_axis`` on the last axis, for indices that are not negative."""
        return self.xp.take_along_axis(x, index, axis=-1)

    def inverse(self, matrices: Array) -> Array:
        """Of matrices that are known to be regular, so that no error is waited for."""
        return self.xp.linalg.inv(matrices)

    def row_means(self, x: Array) -> Array:
        return self.xp.mean(x, axis=-1)

    @formula
    def vecdot(self, a: Array, b: Array) -> Array:
        return self._vecdot(a, b)

    def _vecdot(self, a: Array, b: Array) -> Array:
        return self.xp.sum(a * b, axis=-1)

    def matmul(self, a: Array, b: Array) -> Array:
        """A product at full precision, without touching the user's TF32 setting."""
        if not self.splits_factors():
            return self.product(a, b)
        (a_high, a_low), (b_high, b_low) = self.split(a), self.split(b)
        if 3 * a.shape[-1] < min(a.shape[-2], b.shape[-1]):  # the result outweighs the factors
            wide = self.xp.concat([a_high, a_high, a_low], axis=-1)
            return self.product(wide, self.xp.concat([b_high, b_low, b_high], axis=-2))
        small = self.product(a_high, b_low) + self.product(a_low, b_high)
        return self.product(a_high, b_high) + small

    def gram(self, x: Array, *, centre: bool = False) -> Array:
        """All products of rows: (..., rows, n) to (..., rows, rows). `centre` takes off their
        means, in one step."""
        x = _less_the_means(self, x) if centre else x
        return self.matmul(x, self.xp.matrix_transpose(x))

    def project(self, x: Array, columns: np.ndarray) -> Array:
        """Rows of `x` times a host matrix, as one product whatever the leading axes."""
        flat = self.matmul(self.xp.reshape(x, (-1, x.shape[-1])), self.constant(columns))
        return self.xp.reshape(flat, (*x.shape[:-1], columns.shape[1]))

    def product(self, a: Array, b: Array) -> Array:
        """At the precision that the device is set to."""
        return a @ b

    def splits_factors(self) -> bool:
        return self.precision == "float32" and self.rounds_products()

    @formula
    def split(self, x: Array) -> tuple[Array, Array]:
        """Dekker's split leaves 11 bits in the high part, which TF32 holds exactly."""
        scaled = x * 8193.0
        high = scaled - (scaled - x)
        return high, x - high

    def rounds_products(self) -> bool:
        """Whether float32 products currently run as TF32."""
        return False

    def median_of(self, stack: Array, axis: int = 1, *, lower: bool = False) -> Array:
        """Over an inner axis; `lower` takes the lower of two middle values."""
        fuses = stack.shape[axis] <= TALLEST_STACK
        return (_fused_median_of if fuses else _median_of)(self, stack, axis, lower)

    fused = fused_kernels.run

    def repays(self, primitive: str) -> bool:
        """Whether the work so far justifies loading the kernels."""
        return True

    def fuses(self, primitive: str = "formula") -> bool:
        """Whether that runs as a kernel, without intermediate arrays."""
        return fused_kernels.kernel_for(self, primitive) is not None

    def tune_for(self, shape: tuple[int, int, int], *, eager: bool | None = None) -> None:
        """Adapt to a job of (items, channels, samples). `eager` says whether to load all the
        kernels, whatever that costs or saves."""

    # Running

    @contextmanager
    def session(self) -> Iterator[None]:
        """The settings under which detection runs, undone afterwards."""
        before, self.allows_kernels = self.allows_kernels, fused_kernels.kernels_enabled()
        try:
            with np.errstate(all="ignore"), self.current():
                yield
        finally:
            self.allows_kernels = before

    def current(self) -> AbstractContextManager[Any]:
        """Makes this the device on which the library creates arrays and launches kernels."""
        return nullcontext()

    def hardware(self) -> str:
        return f"{platform.machine()} CPU"

    def announce(self) -> str | None:
        """What a user should know while the first run keeps them waiting."""
        return None

    def map(
        self, function: Callable[[Item], Outcome], items: Iterable[Item], most: int | None = None
    ) -> Iterator[Outcome]:
        """Apply `function` to independent tiles, and yield in order. The calling thread takes them
        from `items`, at `most` so many ahead of the one that it waits for."""
        return (function(item) for item in items)

    def free_memory(self) -> int:
        return free_on_host()

    def is_out_of_memory(self, error: BaseException) -> bool:
        return isinstance(error, MemoryError)

    def release_memory(self) -> None:
        """Hand cached allocations back to the device."""


def _median_of(be: Backend, stack: Array, axis: int, lower: bool) -> Array:
    size = int(stack.shape[axis])
    if size > be.network_size:
        ordered = be.sort(be.xp.moveaxis(stack, axis, -1))
        low = ordered[..., (size - 1) // 2]
        return low if lower else (low + ordered[..., size // 2]) * 0.5
    network, wires = median_network(size, lower), list(be.xp.unstack(stack, axis=axis))
    for i, j, keep_min, keep_max in network.steps:
        a, b = wires[i], wires[j]
        wires[i] = be.lesser(a, b) if keep_min else a
        wires[j] = be.greater(a, b) if keep_max else b
    if network.low == network.high:
        return wires[network.low]
    return (wires[network.low] + wires[network.high]) * 0.5


@formula
def _less_the_means(be: Backend, x: Array) -> Array:
    return x - be.row_means(x)[..., None]


_fused_median_of = formula(_median_of)
