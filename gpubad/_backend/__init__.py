"""The only layer that names an array library for device work."""

from gpubad._backend.base import Array, Backend
from gpubad._backend.dtypes import as_floats, is_float, is_real, precision_of, widen
from gpubad._backend.fusion.formula import formula, translations
from gpubad._backend.select import (
    available_backends,
    backend_of,
    beside_its_data,
    changeable,
    choose_backend,
    computable,
    is_array,
    on_device_of,
    to_numpy,
    usable_gpus,
)

__all__ = [
    "Array",
    "Backend",
    "as_floats",
    "available_backends",
    "backend_of",
    "beside_its_data",
    "changeable",
    "choose_backend",
    "computable",
    "formula",
    "is_array",
    "is_float",
    "is_real",
    "on_device_of",
    "precision_of",
    "to_numpy",
    "translations",
    "usable_gpus",
    "widen",
]
