"""CuPy on a CUDA device."""

import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from types import SimpleNamespace
from typing import Any

import array_api_compat.cupy as cupy_namespace
import cupy
import cupyx
import numpy as np

from gpubad._backend.base import LONG_ROW, Array, Backend
from gpubad._common.errors import one_line


def _clip(x: Array, min: Any = None, max: Any = None) -> Array:
    return cupy.clip(x, min, max)


# The wrapper's own versions index with a mask, which waits for the device at every call.
namespace = SimpleNamespace(**vars(cupy_namespace) | {"clip": _clip, "sign": cupy.sign})


# Before this release, a sort that runs out of memory returns wrong values instead of raising.
_SAFE_SORTS = tuple(map(int, cupy.__version__.split(".")[:2])) >= (14, 1)
# Bytes for each element that a sort of rows may take: keys, values and a second copy of both.
_SORT_SCRATCH = 48
# Bytes. A stream of their own takes another launch, and two events.
_WORTH_A_STREAM = 1 << 20


@cache
def _upload_stream(device: int) -> Any:
    """One for each device, which is current: CuPy keeps a pool of memory for every stream."""
    return cupy.cuda.Stream(non_blocking=True)


def _with_room_to_sort(x: Array) -> Array:
    if not _SAFE_SORTS:
        cupy.empty(x.size * _SORT_SCRATCH, dtype=cupy.uint8)  # raises, or stays in the pool
    return x


class CupyBackend(Backend):
    name = "cupy"

    def __init__(self, device: Any, precision: str = "float32") -> None:
        super().__init__(namespace, _usable_device(device), precision)
        self.kernels = {"formula": "cuda.formula", "spreads": "cuda.spreads"}

    def has_float64(self) -> bool:
        return True

    def upload(self, host: np.ndarray) -> Array:
        # CuPy stages through pinned memory; on its own stream that overlaps with computing.
        with self.device:
            if host.nbytes < _WORTH_A_STREAM:
                return cupy.asarray(host, order="C", blocking=False)
            compute, stream = cupy.cuda.get_current_stream(), _upload_stream(self.device.id)
            with stream:
                staged = cupy.asarray(host, order="C", blocking=False)
            compute.wait_event(stream.record())
            # `staged` returns to the upload stream's pool, which must wait for this copy.
            uploaded = staged.copy()
            stream.wait_event(compute.record())
        return uploaded

    def upload_filled(self, shape: tuple[int, ...], fill: Callable[[np.ndarray], Any]) -> Array:
        host = cupyx.empty_pinned(shape, self.host_dtype)  # from CuPy's pool of pinned memory
        fill(host)
        return self.upload(host)

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(cupy.asnumpy(x))

    def holds(self, x: Array) -> bool:
        return isinstance(x, cupy.ndarray) and x.device == self.device

    def sort(self, x: Array, *, overwrite: bool = False) -> Array:
        ordered = _with_room_to_sort(x if overwrite and x.flags.c_contiguous else x.copy())
        # One row alone is sorted by its digits, and several by merging, which takes far longer.
        for rows in ordered.reshape(-1, x.shape[-1]) if x.shape[-1] > LONG_ROW else [ordered]:
            rows.sort()
        return ordered

    def order(self, x: Array) -> Array:
        return super().order(_with_room_to_sort(x))

    def inverse(self, matrices: Array) -> Array:
        if matrices.size != matrices.shape[-1] ** 2:
            return super().inverse(matrices)
        # The routine for batches gives each matrix one block of threads.
        return cupy.linalg.inv(matrices.reshape(matrices.shape[-2:])).reshape(matrices.shape)

    def rounds_products(self) -> bool:
        return os.environ.get("CUPY_TF32", "0") not in ("", "0")

    def current(self) -> AbstractContextManager[Any]:
        return cupy.cuda.Device(self.device.id)

    def hardware(self) -> str:
        return str(cupy.cuda.runtime.getDeviceProperties(self.device.id)["name"].decode())

    def announce(self) -> str | None:
        return (
            "CuPy compiles well over a hundred small kernels on first use, and keeps them on disk."
        )

    def free_memory(self) -> int:
        with self.device:
            free, _ = cupy.cuda.runtime.memGetInfo()
            return int(free + cupy.get_default_memory_pool().free_bytes())

    def is_out_of_memory(self, error: BaseException) -> bool:
        return isinstance(error, MemoryError) or "ALLOC_FAILED" in str(error)

    def release_memory(self) -> None:
        with self.device:
            cupy.get_default_memory_pool().free_all_blocks()


def accelerators() -> list[str]:
    return [f"cuda:{index}" for index in range(cupy.cuda.runtime.getDeviceCount())]


def _usable_device(wanted: Any) -> Any:
    if isinstance(wanted, cupy.cuda.Device):
        return wanted
    match = re.fullmatch(r"(?:cuda:?)?(\d*)", "" if wanted is None else str(wanted))
    if match is None:
        raise ValueError(f"CuPy has no device {wanted!r}. Use 'cuda' or 'cuda:N'.")
    try:
        found = accelerators()
        index = int(match[1]) if match[1] else cupy.cuda.runtime.getDevice()
        cause = None if index < len(found) else f"there is no cuda:{index}"
    except RuntimeError as error:
        cause = one_line(error)
    if cause is not None:
        raise RuntimeError(
            f"backend='cupy' needs an NVIDIA GPU and its CUDA driver ({cause}). "
            "Pass backend='auto' to fall back to the CPU."
        )
    return cupy.cuda.Device(index)
