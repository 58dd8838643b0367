"""Loads fused kernels, checks each on first use, and retires one that fails."""

import importlib
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import numpy as np

from gpubad._common.errors import one_line, warn

Array = Any


class Device(Protocol):
    """What the loader needs of a backend."""

    kernels: dict[str, str]
    device: Any
    precision: str
    eps: float

    def repays(self, kernel: str) -> bool: ...
    def asarray(self, values: Any) -> Array: ...
    def to_host(self, x: Array) -> np.ndarray: ...
    def is_out_of_memory(self, error: BaseException) -> bool: ...


#: Given a maker of random arrays by shape, returns a kernel's arguments.
Probe = Callable[[Callable[..., Any]], Sequence[Any]]
#: Past this many values, a fused comparator network would spill most of its registers.
TALLEST_STACK = 128

_lock = threading.RLock()
_verified: set[tuple[Any, ...]] = set()
_retired: set[str] = set()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def kernels_enabled() -> bool:
    return os.environ.get("GPUBAD_KERNELS", "1").strip().lower() not in ("0", "false", "off", "no")


def kernels_demanded() -> bool:
    """Set to 1, and not merely left alone: kernels are used however small the work."""
    return bool(os.environ.get("GPUBAD_KERNELS", "").strip()) and kernels_enabled()


def run(
    be: Device,
    primitive: str,
    portable: Callable[..., Array],
    args: Sequence[Any],
    probe: Probe,
    variant: Hashable,
) -> Array:
    """``portable(*args)``, by the device's fused kernel for `primitive` if it has one.

    The first time each `variant` is used, both run on the small arguments that `probe` makes.
    """
    kernel = be.kernels.get(primitive)
    if kernel is None or kernel in _retired or not (kernels_enabled() and be.repays(kernel)):
        return portable(*args)
    try:
        fused = importlib.import_module(f"gpubad._backend.kernels.{kernel}").run
        key = (kernel, str(be.device), be.precision, variant)
        if key not in _verified:
            with _lock:
                if key not in _verified:
                    _verify(be, fused, portable, probe)
                    _verified.add(key)
        return fused(*args)
    except Exception as error:
        if be.is_out_of_memory(error):
            raise
        with _lock:
            first = kernel not in _retired
            _retired.add(kernel)
        if first:
            warn(
                f"The fused kernel {kernel} failed ({one_line(error)[:300]}). The portable path "
                "takes over, with the same results. GPUBAD_KERNELS=0 selects it from the start."
            )
    return portable(*args)


def _verify(be: Device, fused: Any, portable: Any, probe: Probe) -> None:
    rng = np.random.default_rng(0)
    args = probe(lambda *shape: be.asarray(rng.normal(size=shape).round(3)))  # rounding makes ties
    got, expected = (be.to_host(function(*args)).copy() for function in (fused, portable))
    tolerance = 30 * be.eps * np.abs(expected).max()
    if got.shape != expected.shape or not np.all(np.abs(got - expected) <= tolerance):
        raise ArithmeticError("it disagrees with the portable path")


def kernels_in_use(be: Device) -> list[str]:
    """The kernels of `be` that have passed their self-check in this process."""
    passed = {key[0] for key in _verified if key[1] == str(be.device)} - _retired
    return [kernel for kernel in be.kernels.values() if kernel in passed and kernels_enabled()]
