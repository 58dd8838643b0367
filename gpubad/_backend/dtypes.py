"""What kind of numbers an array holds, in any library."""

import numpy as np

from gpubad._backend.base import Array
from gpubad._backend.lazy import LazyBlock
from gpubad._backend.select import backend_of


def bits_of(x: Array) -> int:
    """The width of `x`'s numbers, floats or integers, in any library and byte order."""
    if isinstance(x, np.ndarray | LazyBlock):
        return 8 * x.dtype.itemsize
    xp = backend_of(x).xp
    return int((xp.finfo if is_float(x) else xp.iinfo)(x.dtype).bits)


def is_float(x: Array) -> bool:
    if isinstance(x, np.ndarray | LazyBlock):
        return bool(x.dtype.kind == "f")
    return bool(backend_of(x).xp.isdtype(x.dtype, "real floating"))


def is_real(x: Array) -> bool:
    return bool(backend_of(x).xp.isdtype(x.dtype, ("real floating", "integral")))


def precision_of(x: Array) -> str:
    """The working precision that matches `x`: float64 for that, and otherwise float32."""
    return "float64" if is_float(x) and bits_of(x) == 64 else "float32"


def as_floats(x: Array, wide: bool | None = None) -> Array:
    """`x` as float64 or float32, with its gradient history. By default only 64 bits are `wide`."""
    home = backend_of(x)
    wide = (bits_of(x) == 64 if wide is None else wide) and home.has_float64()
    return home.xp.astype(x, home.xp.float64 if wide else home.xp.float32, copy=False)


def widen(x: Array, precision: str) -> Array:
    """`x` as floats that hold its values and the working precision, in its own library."""
    return as_floats(x, precision == "float64" or bits_of(x) > (32 if is_float(x) else 16))
