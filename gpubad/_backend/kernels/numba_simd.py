"""Explicit SIMD vectors for the CPU kernels, and how those kernels are compiled.

LLVM's own vectoriser stays at half width on AVX-512 and gives up on register tiles. `load` gives
a vector that supports ``+``, ``-`` and ``*``. Nothing here checks bounds.
"""

import hashlib
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from gpubad._backend.kernels import network as networks


def _vector_bytes() -> int:
    try:
        features = llvmlite.binding.get_host_cpu_features()
    except RuntimeError:
        return 16
    return 64 if features.get("avx512f") else 32 if features.get("avx") else 16


VECTOR_BYTES = _vector_bytes()


def _shared_code() -> str:
    """A digest of everything that kernels compile in from other files."""
    sources = b"".join(Path(file).read_bytes() for file in (__file__, networks.__file__))
    return hashlib.sha256(sources + bytes([VECTOR_BYTES])).hexdigest()[:12]


def jit(function: Callable[..., Any]) -> Any:
    """Cached on disk, and free of the GIL.

    Never `parallel`: Numba's thread pools do not survive a fork, so the caller's threads share
    the work.
    """
    # Numba's cache watches a kernel's own file only, and names its entries after the function.
    function.__qualname__ += f"_{_shared_code()}"
    # Kernels allocate nothing, so they can do without reference counting.
    options = {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """A buffer whose vectors do not straddle cache lines."""
    spare = np.zeros(size + 64, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + size]


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.itemsize = dtype, dtype.bitwidth // 8
        element = ir.FloatType() if self.itemsize == 4 else ir.DoubleType()
        self.llvm = ir.VectorType(element, VECTOR_BYTES // self.itemsize)
        super().__init__(f"Vector({dtype})")

    def __reduce__(self) -> tuple[Any, ...]:
        return Vector, (self.dtype,)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _element(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _load(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    vector = Vector(kind.dtype)
    address = builder.bitcast(
        _element(context, builder, kind, array, offset), vector.llvm.as_pointer()
    )
    return builder.load(address, align=vector.itemsize)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The vector that starts at ``array.flat[offset]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(context, builder, array, *args)

    return Vector(array.dtype)(array, types.intp), emit


def _broadcast(builder: Any, vector: Vector, value: Any) -> Any:
    empty, lane = ir.Constant(vector.llvm, None), ir.IntType(32)
    first = builder.insert_element(empty, value, lane(0))
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(lane, vector.llvm.count), None)
    )


@intrinsic
def splat(_: Any, array: Any, offset: Any) -> Any:
    """``array.flat[offset]`` in every lane."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, vector, builder.load(_element(context, builder, array, *args)))

    return vector(array, types.intp), emit


@intrinsic
def filled(_: Any, array: Any, value: Any) -> Any:
    """`value` in every lane, in the array's dtype."""
    vector = Vector(array.dtype)
    return vector(array, array.dtype), lambda _, builder, __, args: _broadcast(
        builder, vector, args[1]
    )


def _across_lanes(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def fold(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, lanes, lane = args[0], vector.llvm.count, ir.IntType(32)
            for shift in (lanes >> power for power in range(1, lanes.bit_length())):
                turned = ir.Constant(ir.VectorType(lane, lanes), [i ^ shift for i in range(lanes)])
                value = combine(builder, value, builder.shuffle_vector(value, value, turned))
            return builder.extract_element(value, lane(0))

        return vector.dtype(vector), emit

    return fold


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


lane_sum = _across_lanes(ir.IRBuilder.fadd)
lane_min = _across_lanes(_smaller)
lane_max = _across_lanes(_larger)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(
            _element(context, builder, array, *args[:2]), vector.llvm.as_pointer()
        )
        builder.store(args[2], address, align=vector.itemsize)

    return types.void(array, types.intp, vector), emit


@intrinsic
def if_at_most(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then` where ``a <= b``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<=", *args[:2]), *args[2:])

    return a(a, b, then, otherwise), emit


@intrinsic(prefer_literal=True)
def median_across(_: Any, array: Any, offset: Any, stride: Any, size: Any, lower: Any) -> Any:
    """Each lane's median over `size` vectors, `stride` apart; `size` and `lower` are constants.

    The comparator network is emitted directly. Written out in Python it takes Numba most of a
    minute to compile, and as a loop over a table it runs three times slower.
    """
    if not isinstance(size, types.Literal) or not isinstance(lower, types.Literal):
        return None
    network, vector = (
        networks.median_network(size.literal_value, bool(lower.literal_value)),
        Vector(array.dtype),
    )

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wires, position = [], args[1]
        for _ in range(size.literal_value):
            wires.append(_load(context, builder, array, args[0], position))
            position = builder.add(position, args[2])
        for i, j, _, _ in network.steps:  # LLVM drops the halves that nothing reads
            a, b = wires[i], wires[j]
            wires[i], wires[j] = _smaller(builder, a, b), _larger(builder, a, b)
        half = ir.Constant(vector.llvm, [0.5] * vector.llvm.count)
        return builder.fmul(builder.fadd(wires[network.low], wires[network.high]), half)

    return vector(array, types.intp, types.intp, size, lower), emit


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            # "contract" lets a product and a sum become one fused multiply-add.
            return getattr(builder, instruction)(*args, flags=["contract"])

        return a(a, b), emit

    @overload(symbol)
    def dispatch(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if isinstance(a, Vector) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def flat_rows(x: np.ndarray, *, writeable: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The memory that `x` spans, and where each row starts in it. Rows then need no copy, and
    the compiler knows that their samples are adjacent."""
    if x.strides[-1] != x.itemsize or any(step < 0 or step % x.itemsize for step in x.strides):
        x = x.copy()
    starts = np.zeros(1, np.int64)
    for size, step in zip(x.shape[:-1], x.strides, strict=False):
        starts = (starts[:, None] + np.arange(size) * (step // x.itemsize)).ravel()
    span = (int(starts[-1]) + x.shape[-1],)
    return np.lib.stride_tricks.as_strided(x, span, (x.itemsize,), writeable=writeable), starts


@register_jitable(forceinline=True, _nrt=False)
def dot(a: np.ndarray, i: int, b: np.ndarray, j: int, n: int) -> float:
    """Of the `n` values from ``a[i]`` and from ``b[j]``."""
    lanes = VECTOR_BYTES // a.itemsize
    sums, whole = filled(a, 0), n // lanes * lanes
    for k in range(0, whole, lanes):
        sums = sums + load(a, i + k) * load(b, j + k)
    total = lane_sum(sums)
    for k in range(whole, n):
        total += a[i + k] * b[j + k]
    return total


@register_jitable(forceinline=True, _nrt=False)
def extremes(x: np.ndarray, start: int, n: int) -> tuple[float, float]:
    """The least and the largest of the `n` values from ``x[start]``."""
    lanes = VECTOR_BYTES // x.itemsize
    low = high = filled(x, x[start])
    for k in range(0, n, lanes if n >= lanes else 1):
        value = load(x, start + min(k, n - lanes)) if n >= lanes else filled(x, x[start + k])
        low, high = if_at_most(low, value, low, value), if_at_most(value, high, high, value)
    return lane_min(low), lane_max(high)
