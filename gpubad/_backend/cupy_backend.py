"""CuPy on a CUDA device."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import array_api_compat.cupy as cupy_namespace
import cupy
import numpy as np

from gpubad._backend.base import Array, Backend
from gpubad._common.errors import one_line


def _clip(x: Array, min: Any = None, max: Any = None) -> Array:
    return cupy.clip(x, min, max)


# The wrapper's own `clip` indexes with a mask, which waits for the device at every call.
namespace = SimpleNamespace(**vars(cupy_namespace) | {"clip": _clip})


class CupyBackend(Backend):
    name = "cupy"

    def __init__(self, device: Any, precision: str = "float32") -> None:
        super().__init__(namespace, _usable_device(device), precision)
        self._upload_stream: Any = None
        self.kernels = {"median": "cuda_median"}

    def has_float64(self) -> bool:
        return True

    def upload(self, host: np.ndarray) -> Array:
        # CuPy stages through pinned memory; on its own stream that overlaps with computing.
        with self.device:
            if self._upload_stream is None:
                self._upload_stream = cupy.cuda.Stream(non_blocking=True)
            compute = cupy.cuda.get_current_stream()
            with self._upload_stream:
                staged = cupy.asarray(host, order="C", blocking=False)
            compute.wait_event(self._upload_stream.record())
            # `staged` returns to the upload stream's pool, which must wait for this copy.
            uploaded = staged.copy()
            self._upload_stream.wait_event(compute.record())
        return uploaded

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(cupy.asnumpy(x))

    def holds(self, x: Array) -> bool:
        return isinstance(x, cupy.ndarray) and x.device == self.device

    def sort(self, x: Array) -> Array:
        return cupy.sort(x, axis=-1)

    def rounds_products(self) -> bool:
        return os.environ.get("CUPY_TF32", "0") not in ("", "0")

    @contextmanager
    def session(self) -> Iterator[None]:
        with super().session(), self.device:
            yield

    def free_memory(self) -> int:
        with self.device:
            free, _ = cupy.cuda.runtime.memGetInfo()
            return int(free + cupy.get_default_memory_pool().free_bytes())

    def is_out_of_memory(self, error: BaseException) -> bool:
        return isinstance(error, MemoryError) or "ALLOC_FAILED" in str(error)

    def release_memory(self) -> None:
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
