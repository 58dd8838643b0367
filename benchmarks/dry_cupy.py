"""CuPy on two imaginary GPUs. Import this first, in a process of its own.

The CUDA runtime, driver and libraries are replaced, so real CuPy checks dtypes, shapes and
devices and runs its memory pools. Nothing is computed: every read from a device gives zeros.
It relies on private names of CuPy 14.
"""

import ctypes
import itertools
import os
import sys
import types
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

os.environ["CUPY_ACCELERATORS"] = ""

import cupy_backends.cuda.libs
from cupy_backends.cuda.api import driver, runtime

counts = Counter[str]()
_MEMORY, _HOST_TO_DEVICE, _DEVICE_TO_HOST = 24 << 30, 1, 2
# Compute capability 8.0, and the limits of such a card.
_ATTRIBUTES = {75: 8, 76: 0, 1: 1024, 5: 2**31 - 1, 8: 49152, 10: 32, 16: 108}
_C_TYPES = {"int": ctypes.c_int, "unsigned int": ctypes.c_uint, "PyObject *": ctypes.py_object}
_C_TYPES |= {"intptr_t": ctypes.c_ssize_t, "size_t": ctypes.c_size_t}

_api = ctypes.pythonapi
_api.PyCapsule_GetName.restype = ctypes.c_void_p
_api.PyCapsule_GetName.argtypes = [ctypes.py_object]
_api.PyCapsule_New.restype = ctypes.py_object
_api.PyCapsule_New.argtypes = [ctypes.c_void_p] * 3
_alive, _current, _handles = [], [0], itertools.count(1 << 44, 1 << 34)


def _replace(module: Any, name: str, function: Callable[..., Any]) -> None:
    """For Python callers, and in the table from which Cython modules import it."""
    setattr(module, name, function)
    capsule = module.__pyx_capi__.get(name)
    if capsule is None:
        return
    label = _api.PyCapsule_GetName(capsule)
    returned, _, listed = ctypes.string_at(label).decode()[:-1].partition("(")
    taken = itertools.takewhile(
        lambda kind: kind != "void" and "skip_dispatch" not in kind, listed.split(", ")
    )
    kinds = [_C_TYPES.get(kind, ctypes.c_void_p) for kind in (returned.strip(), *taken)]
    callback = ctypes.CFUNCTYPE(*kinds)(function)
    _alive.extend([capsule, callback])
    address = ctypes.cast(callback, ctypes.c_void_p)
    module.__pyx_capi__[name] = _api.PyCapsule_New(address, label, None)


def _giving(value: Any) -> Callable[..., Any]:
    return lambda *_: value


def _counting(what: str, handle: bool = False) -> Callable[..., Any]:
    def call(*_: Any, **__: Any) -> int | None:
        counts[what] += 1
        return next(_handles) if handle else None

    return call


def _pinned(size: int, _: int) -> int:
    counts["pinned buffers"] += 1
    _alive.append(np.empty(size, np.uint8))
    return _alive[-1].ctypes.data


def _copy(target: int, _: int, size: int, kind: int, *__: Any) -> None:
    if kind == _DEVICE_TO_HOST:
        counts["reads"] += 1
        ctypes.memset(target, 0, size)
    elif kind != _HOST_TO_DEVICE:
        counts["launches"] += 1


_IGNORED = (
    "free freeHost memcpyPeer memcpyPeerAsync streamDestroy streamWaitEvent "
    "eventDestroy eventRecord _deviceEnsurePeerAccess _ensure_context"
)
_RUNTIME = {
    **dict.fromkeys(_IGNORED.split(), _giving(None)),
    **{f"{what}Synchronize": _counting("waits") for what in ("stream", "device", "event")},
    **{
        f"streamCreate{how}": _counting("streams", True)
        for how in ("", "WithFlags", "WithPriority")
    },
    **{f"eventCreate{how}": _counting("events", True) for how in ("", "WithFlags")},
    **dict.fromkeys(["pointerGetMemoryType", "streamIsCapturing", "eventQuery"], _giving(0)),
    **dict.fromkeys(["driverGetVersion", "runtimeGetVersion"], _giving(12090)),
    "_getCUDAMajorVersion": _giving(12),
    "getDeviceProperties": _giving({"warpSize": 32, "name": b"imaginary"}),
    "getDeviceCount": _giving(2),
    "deviceCanAccessPeer": _giving(0),
    "getDevice": lambda: _current[0],
    "setDevice": lambda device: _current.__setitem__(0, device),
    "deviceGetAttribute": lambda attribute, _: _ATTRIBUTES.get(attribute, 0),
    "memGetInfo": _giving((_MEMORY, _MEMORY)),
    "malloc": _counting("allocations", True),
    "hostAlloc": _pinned,
    **dict.fromkeys(["memset", "memsetAsync"], _counting("launches")),
    "memcpy": _copy,
    "memcpyAsync": _copy,
}
_DRIVER = {
    **dict.fromkeys(["moduleUnload", "funcSetAttribute"], _giving(None)),
    **dict.fromkeys(["moduleLoadData", "moduleGetFunction"], _counting("modules", True)),
    "launchKernel": _counting("launches"),
    "funcGetAttribute": _giving(1024),
    "ctxGetCurrent": _giving(1),
}
for _module, _functions in ((runtime, _RUNTIME), (driver, _DRIVER)):
    for _name, _function in _functions.items():
        _replace(_module, _name, _function)


class _Library(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name.isupper():
            return 0
        idle = name.startswith(("create", "get", "set")) or name.endswith("bufferSize")
        return _giving(1) if idle else _counting("library calls")


for _name in ("cublas", "cusolver"):
    sys.modules[f"cupy_backends.cuda.libs.{_name}"] = _Library(_name)
    setattr(cupy_backends.cuda.libs, _name, sys.modules[f"cupy_backends.cuda.libs.{_name}"])

import cupy  # noqa: E402
import cupy.fft._fft  # noqa: E402


def _compile(*_: Any, **__: Any) -> Any:
    counts["compiled"] += 1
    module = cupy.cuda.function.Module()
    module.load(b"")
    return module


def _transform(
    a: Any,
    direction: int,
    value_type: str,
    norm: Any,
    axis: int,
    overwrite_x: bool,
    out_size: int | None = None,
    **_: Any,
) -> Any:
    a = a + 0  # a kernel, so that the device is checked
    if value_type == "R2C":
        return cupy.empty((*a.shape[:-1], a.shape[-1] // 2 + 1), np.result_type(a.dtype, "F"))
    return cupy.empty((*a.shape[:-1], out_size), a.real.dtype)


def _read(x: Any, real: Any = cupy.asnumpy) -> np.ndarray:
    """RANSAC reads a stack of masks, and would be skipped if it found no usable channel."""
    return np.ones_like(real(x)) if x.dtype == bool and x.ndim == 3 else real(x)


cupy.cuda.compiler._compile_module_with_cache = _compile
cupy.cuda.thrust.sort = cupy.cuda.thrust.argsort = _counting("library calls")
cupy.cuda.cufft = types.SimpleNamespace(CUFFT_FORWARD=-1, CUFFT_INVERSE=1)
cupy.fft._fft._exec_fft, cupy.fft._fft._maybe_nvmath = _transform, lambda *_, **__: None
cupy.asnumpy = _read
