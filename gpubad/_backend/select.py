"""Chooses where to compute."""

import ctypes
import importlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any, TypeVar, cast

import array_api_compat as compat
import numpy as np

from gpubad._backend.base import Array, Backend
from gpubad._backend.kernels.fused import kernels_enabled
from gpubad._backend.numpy_backend import NumpyBackend
from gpubad._common.checks import check_choice
from gpubad._common.errors import one_line, require, warn

Function = TypeVar("Function", bound=Callable[..., Any])


def is_array(x: Any) -> bool:
    return bool(compat.is_array_api_obj(x))


def backend_of(x: Array, precision: str = "float32") -> Backend:
    """The backend that `x` belongs to, in its own library."""
    if x is None or type(x) is np.ndarray:
        return NumpyBackend(precision)
    if compat.is_torch_array(x):
        return _make("torch", x.device, precision)
    if compat.is_cupy_array(x):
        return _make("cupy", x.device, precision)
    if is_array(x) and not compat.is_numpy_array(x):
        return Backend(compat.array_namespace(x), compat.device(x), precision)
    return NumpyBackend(precision)


def on_device_of(x: Any) -> AbstractContextManager[Any]:
    """CuPy works on the current device, wherever its arrays lie. `x` may be a list of arrays."""
    return backend_of(x[0] if isinstance(x, list | tuple) and x else x).current()


def beside_its_data(function: Function) -> Function:
    """For a function whose first argument is `data`: runs it `on_device_of` that."""

    @wraps(function)
    def placed(*args: Any, **options: Any) -> Any:
        with on_device_of(args[0] if args else options.get("data")):
            return function(*args, **options)

    return cast(Function, placed)


def to_numpy(x: Any) -> np.ndarray:
    return backend_of(x).to_host(x)


def computable(x: Array) -> Array:
    """`x` as the tuned path reads it: CPU tensors as NumPy views, with no gradient history."""
    if compat.is_torch_array(x):
        return to_numpy(x) if x.device.type == "cpu" and kernels_enabled() else x.detach()
    return changeable(x)


def changeable(x: Array) -> Array:
    """`x`, unless its library's arrays are immutable or lazy: blocks are filled in place."""
    return np.asarray(x) if compat.is_jax_array(x) or compat.is_dask_array(x) else x


def choose_backend(
    data: Array | None, backend: str | None = None, device: Any = None, dtype: Any = None
) -> Backend:
    """The backend for the user's `backend`, `device` and `dtype`; `data` is None for host input."""
    precision = _precision(dtype)
    if backend is not None:
        check_choice("backend", backend, ("numpy", "torch", "cupy", "auto"))
    home = backend_of(data, precision)
    if backend == "auto":
        chosen = _best(home, device, precision)
    elif backend in (None, home.name) and device is None:
        chosen = home
    elif backend is None and home.name == Backend.name:
        chosen = Backend(home.xp, device, precision)
    else:
        chosen = _make(backend or _library_for(home, device), device, precision)
    if precision == "float64" and not chosen.has_float64():
        raise ValueError(f"{chosen} has no float64. Use dtype='float32', or backend='numpy'.")
    shares_numpy = chosen.name == "torch" and chosen.device.type == "cpu" and kernels_enabled()
    return NumpyBackend(precision) if shares_numpy else chosen


def available_backends() -> Iterator[tuple[str, Backend | str]]:
    """Each library's devices, or the reason why it has none."""
    yield "numpy", NumpyBackend()
    for name, always in (("torch", ["cpu"]), ("cupy", [])):
        try:
            found = [_make(name, device, "float32") for device in always + _accelerators(name)]
        except Exception as error:
            missing = isinstance(error, ModuleNotFoundError)
            yield name, "not installed" if missing else one_line(error)
        else:
            yield from ((name, be) for be in found)


def _precision(dtype: Any) -> str:
    name = "float32" if dtype is None else getattr(dtype, "__name__", str(dtype)).split(".")[-1]
    name = "float64" if name == "float" else name
    check_choice("dtype", name, ("float32", "float64"))
    return name


def _accelerators(library: str) -> list[str]:
    importlib.import_module(library)
    return list(importlib.import_module(f"gpubad._backend.{library}_backend").accelerators())


def _library_for(home: Backend, device: Any) -> str:
    if str(device) == "cpu":
        return "torch" if home.name == "torch" else "numpy"
    if home.name != "numpy":
        return home.name
    if str(device).startswith("cuda") and _first_gpu("cupy", device, "float32") is not None:
        return "cupy"
    return "torch"


def _has_driver() -> bool:
    """Whether this process can see a GPU from Apple, AMD or NVIDIA."""
    if sys.platform == "darwin" or os.path.exists("/dev/kfd"):
        return True
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return bool(driver.cuInit(0) == 0)


def _first_gpu(library: str, device: Any, precision: str) -> Backend | None:
    if library not in sys.modules and not _has_driver():
        return None  # importing it would take seconds, and more memory than a small worker has
    try:
        be = _make(library, _accelerators(library)[0] if device is None else device, precision)
    except (ImportError, RuntimeError, IndexError, OSError, ValueError):
        return None
    return be if (precision == "float32" or be.has_float64()) and _works(be) else None


def breakdown(be: Backend) -> str | None:
    """Why a device that exists cannot compute. With a driver alone, CuPy finds GPUs and then
    lacks its compiler, BLAS or FFT."""
    try:
        with be.session():
            x = be.asarray(np.eye(4)) * 2.0
            be.to_host(be.irfft(be.rfft(be.matmul(x, x)), 4))
    except Exception as error:
        fix = "; pip install 'cupy-cuda12x[ctk]' (or 13x) adds the toolkit" * (be.name == "cupy")
        return one_line(error)[:200] + fix
    return None


_working: dict[str, bool] = {}


def _works(be: Backend) -> bool:
    if repr(be) not in _working:
        cause = breakdown(be)
        _working[repr(be)] = cause is None
        if cause is not None:
            warn(f"{be} was passed over, because it cannot compute: {cause}.")
    return _working[repr(be)]


def usable_gpus(library: str | None = None) -> tuple[str, list[str]] | None:
    """The first library that can compute on a GPU, and its devices."""
    for name in ("cupy", "torch") if library is None else (library,):
        if _first_gpu(name, None, "float32") is not None:
            return name, _accelerators(name)
    return None


def _best(home: Backend, device: Any, precision: str) -> Backend:
    if str(device) == "cpu":
        return NumpyBackend(precision)
    if device is None and home.name != "numpy" and str(home.device) != "cpu":
        return home
    found = _first_gpu("cupy", device, precision) or _first_gpu("torch", device, precision)
    return found or NumpyBackend(precision)


def _make(library: str, device: Any, precision: str) -> Backend:
    purpose = f"backend={library!r}" if device is None else f"device={str(device)!r}"
    if library == "torch":
        require("torch", "torch (or use the CPU with backend='auto')", purpose)
        from gpubad._backend.torch_backend import TorchBackend

        return TorchBackend(device, precision)
    if library == "cupy":
        require("cupy", "cupy-cuda12x (or cupy-cuda13x; without a GPU use backend='auto')", purpose)
        from gpubad._backend.cupy_backend import CupyBackend

        return CupyBackend(device, precision)
    if device is not None and str(device) != "cpu":
        raise ValueError(
            f"NumPy cannot use device={str(device)!r}. Pass backend='torch' or backend='cupy'."
        )
    return NumpyBackend(precision)
