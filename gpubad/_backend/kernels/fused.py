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
    allows_kernels: bool

    def repays(self, primitive: str) -> bool: ...
    def asarray(self, values: Any) -> Array: ...
    def to_host(self, x: Array) -> np.ndarray: ...
    def is_out_of_memory(self, error: BaseException) -> bool: ...


#: Given a maker of random arrays by shape, returns a kernel's arguments.
Probe = Callable[[Callable[..., Any]], Sequence[Any]]

_lock = threading.RLock()
_verified: set[tuple[Any, ...]] = set()
_being_verified: set[tuple[Any, ...]] = set()
_retired: set[str] = set()


def lock() -> Any:
    """Held while a kernel is made or checked."""
    return _lock


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    # A child must not inherit a compiler that is in the middle of its work.
    os.register_at_fork(
        before=lambda: _lock.acquire(),
        after_in_parent=lambda: _lock.release(),
        after_in_child=_renew_lock,
    )


def kernels_enabled() -> bool:
    return os.environ.get("GPUBAD_KERNELS", "1").strip().lower() not in ("0", "false", "off", "no")


def kernels_demanded() -> bool:
    """Set to 1, and not merely left alone: kernels are used however small the job."""
    return bool(os.environ.get("GPUBAD_KERNELS", "").strip()) and kernels_enabled()


def kernel_for(be: Device, primitive: str) -> str | None:
    kernel = be.kernels.get(primitive)
    usable = kernel and kernel not in _retired and (be.allows_kernels or kernels_enabled())
    return kernel if usable and be.repays(primitive) else None


def verified(be: Device, kernel: str, variant: Hashable, check: Callable[[], None]) -> Any:
    """The kernel's module, once `check` has passed for this `variant` of it."""
    key = (kernel, str(be.device), be.precision, variant)
    if key not in _verified:
        with _lock:
            if key not in _verified and key not in _being_verified:
                _being_verified.add(key)
                try:
                    check()
                finally:
                    _being_verified.remove(key)
                _verified.add(key)
    return importlib.import_module(f"gpubad._backend.kernels.{kernel}")


def retire(be: Device, kernel: str, error: Exception) -> None:
    if be.is_out_of_memory(error):
        raise error
    with _lock:
        first = kernel not in _retired
        _retired.add(kernel)
    if first:
        warn(
            f"The fused kernel {kernel} failed ({one_line(error)[:300]}). The portable path "
            "takes over, with the same results. GPUBAD_KERNELS=0 selects it from the start."
        )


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
    kernel = kernel_for(be, primitive)
    if kernel is None:
        return portable(*args)

    def check() -> None:
        rng = np.random.default_rng(0)
        small = probe(lambda *shape: be.asarray(rng.normal(size=shape).round(3)))  # with ties
        module = importlib.import_module(f"gpubad._backend.kernels.{kernel}")
        compare(be, module.run(*small), portable(*small))

    try:
        return verified(be, kernel, variant, check).run(*args)
    except Exception as error:
        retire(be, kernel, error)
    return portable(*args)


def compare(be: Device, got: Any, expected: Any) -> None:
    """Of an array, or a tuple of them."""
    for pair in zip(got, expected, strict=True) if isinstance(got, tuple) else [(got, expected)]:
        ours, theirs = (be.to_host(x).astype(float) for x in pair)
        tolerance = 30 * be.eps * max(np.abs(theirs).max(), 1.0)  # which is the size of a probe
        if ours.shape != theirs.shape or not np.all(np.abs(ours - theirs) <= tolerance):
            raise ArithmeticError("it disagrees with the portable path")


def kernels_in_use(be: Device) -> list[str]:
    """The kernels of `be` that have passed their self-check in this process."""
    passed = {key[0] for key in _verified if key[1] == str(be.device)} - _retired
    return [kernel for kernel in be.kernels.values() if kernel in passed and kernels_enabled()]
