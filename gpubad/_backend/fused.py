"""Loads fused kernels, checks each on first use, and retires one that fails."""

from __future__ import annotations

import importlib
import os
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from gpubad._common.errors import one_line, warn

if TYPE_CHECKING:
    from gpubad._backend.base import Array, Backend

_lock = threading.Lock()
_verified: set[tuple[Any, ...]] = set()
_retired: set[str] = set()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def kernels_enabled() -> bool:
    return os.environ.get("GPUBAD_KERNELS", "1").strip().lower() not in ("0", "false", "off", "no")


def try_median(be: Backend, kernel: str, stack: Array, lower: bool) -> Array | None:
    """The fused median, or None if the portable path has to do it."""
    if kernel in _retired or not kernels_enabled():
        return None
    try:
        module = importlib.import_module(f"gpubad._backend.{kernel}")
        if stack.shape[1] > module.MAX_VALUES:
            return None
        key = (kernel, str(be.device), be.precision, stack.shape[1], lower)
        if key not in _verified:
            with _lock:
                if key not in _verified:
                    _verify(be, module.median, stack.shape[1], lower)
                    _verified.add(key)
        return module.median(stack, lower)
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
        return None


def _verify(be: Backend, median: Any, size: int, lower: bool) -> None:
    # An odd width exercises the kernel's last, partial tile; rounding makes ties.
    probe = be.asarray(np.random.default_rng(0).normal(size=(2, size, 389)).round(2))
    if not np.array_equal(
        be.to_host(median(probe, lower)), be.to_host(be.portable_median(probe, lower))
    ):
        raise ArithmeticError("it disagrees with the portable median")


def kernel_in_use(be: Backend) -> str | None:
    """The fused median that `be` runs now, after its self-check."""
    kernel = be.median_kernel()
    if kernel is None or try_median(be, kernel, be.full((1, 50, 1), 0.0), False) is None:
        return None
    return kernel
