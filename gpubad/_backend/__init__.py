"""The only layer that names an array library for device work."""

from gpubad._backend.base import Array, Backend
from gpubad._backend.dtypes import as_floats, is_float, is_real, precision_of, widen
from gpubad._backend.select import (
    available_backends,
    backend_of,
    changeable,
    choose_backend,
    computable,
    is_array,
    to_numpy,
)

__all__ = [
    "Array",
    "Backend",
    "as_floats",
    "available_backends",
    "backend_of",
    "changeable",
    "choose_backend",
    "computable",
    "is_array",
    "is_float",
    "is_real",
    "precision_of",
    "to_numpy",
    "widen",
]
