"""PyTorch on any of its devices."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, lru_cache
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import array_api_compat.torch as torch_namespace
import numpy as np
import torch

from gpubad._backend.base import Array, Backend
from gpubad._backend.kernels.fused import kernels_demanded

_DTYPES = {
    getattr(torch, name): np.dtype(name)
    for name in ("bool", "int16", "int32", "int64", "float32", "float64")
}
# Only a dozen formulas have arrays of this size. Triton takes a minute to compile all the others.
_LARGE = 1 << 22


def _scalar(value: float, like: Array) -> Array:
    return _scalar_on(value, torch.result_type(like, value), like.device)


@lru_cache(maxsize=256)
def _scalar_on(value: float, dtype: Any, device: Any) -> Array:
    with torch.inference_mode(False):
        return torch.full((), value, dtype=dtype, device=device)


def _where(condition: Array, a: Any, b: Any) -> Array:
    if isinstance(b, float) and isinstance(a, torch.Tensor):
        b = _scalar(b, a)
    elif isinstance(a, float) and isinstance(b, torch.Tensor):
        a = _scalar(a, b)
    return torch.where(condition, a, b)


def _clip(x: Array, min: Any = None, max: Any = None) -> Array:
    return torch.clamp(x, min, max)


def _take(x: Array, indices: Array, axis: int = 0) -> Array:
    return torch.index_select(x, axis, indices)


# The wrapper's own versions add kernels for scalars and negative indices, and some wait.
namespace = SimpleNamespace(
    **vars(torch_namespace) | {"where": _where, "clip": _clip, "take": _take, "sign": torch.sign}
)


@cache
def _upload_stream(device: Any) -> Any:
    """One for each device: the allocator keeps a pool of memory for every stream."""
    return torch.cuda.Stream(device=device)


@cache
def _has_triton() -> bool:
    """Often not, as on Windows. It also builds its launchers with a C compiler."""
    compilers = (os.environ.get("CC", "cc"), "gcc", "clang")
    return find_spec("triton") is not None and any(map(shutil.which, compilers))


class TorchBackend(Backend):
    name = "torch"

    def __init__(self, device: Any, precision: str = "float32") -> None:
        super().__init__(namespace, _usable_device(device), precision)
        self._cuda = self.device.type == "cuda"
        if self._cuda and _has_triton():
            # None for the spreads: torch sorts rows faster than Triton selects from them.
            self.kernels = {"formula": "triton.formula"}
        if self.device.type == "cpu":
            self.tile_elements = 1 << 20

    def tune_for(self, shape: tuple[int, int, int], *, eager: bool | None = None) -> None:
        self.fewest_fused = _LARGE if eager is False and not kernels_demanded() else 1

    def has_float64(self) -> bool:
        return bool(self.device.type != "mps")

    def upload(self, host: np.ndarray) -> Array:
        tensor = torch.from_numpy(np.require(host, requirements=["C", "W"]))
        return self._send(tensor.pin_memory() if self._cuda else tensor)

    def upload_filled(self, shape: tuple[int, ...], fill: Callable[[np.ndarray], Any]) -> Array:
        # torch hands a pinned buffer out again once the copy from it has ended.
        tensor = torch.empty(shape, dtype=self.dtype, device="cpu", pin_memory=self._cuda)
        fill(tensor.numpy())
        return self._send(tensor)

    def _send(self, tensor: Array) -> Array:
        if not self._cuda:
            return tensor.to(self.device)
        # A pinned copy on its own stream overlaps with the work on the previous block.
        compute, stream = torch.cuda.current_stream(device=self.device), _upload_stream(self.device)
        with torch.cuda.stream(stream):
            uploaded = tensor.to(self.device, non_blocking=True)
        compute.wait_stream(stream)
        uploaded.record_stream(compute)
        return uploaded

    def to_host(self, x: Array) -> np.ndarray:
        x = x.detach().cpu()
        if x.dtype == torch.bfloat16:
            x = x.float()
        return np.asarray(x.resolve_conj().resolve_neg().numpy())

    def holds(self, x: Array) -> bool:
        return isinstance(x, torch.Tensor) and x.device == self.device

    def copy(self, x: Array) -> Array:
        return x.clone()

    def layout(self, x: Array) -> tuple[Any, ...]:
        # A kernel would cut the gradient's path.
        dtype = None if x.requires_grad and torch.is_grad_enabled() else _DTYPES.get(x.dtype)
        size = x.element_size()
        return dtype, tuple(x.shape), tuple([step * size for step in x.stride()])

    def _count(self, mask: Array, axis: int) -> Array:
        return torch.sum(mask, dim=axis, dtype=self.dtype)

    def most(self, mask: Array) -> int:
        on_cpu = self.device.type == "cpu"
        return max(1, int(mask.sum(-1).max())) if on_cpu else super().most(mask)

    def rectified(self, x: Array) -> Array:
        return torch.relu(x)

    def sort(self, x: Array, *, overwrite: bool = False) -> Array:
        # Some releases sort strided tensors wrongly on MPS.
        return torch.sort(x.contiguous(), dim=-1).values

    def order(self, x: Array) -> Array:
        return super().order(x.contiguous())

    def interleaved(self, z: Array) -> Array:
        return torch.view_as_real(z).flatten(-2)

    def frames(self, x: Array, length: int, step: int) -> Array:
        return x.unfold(-1, length, step)

    def take_along(self, x: Array, index: Array) -> Array:
        return torch.gather(x, -1, index)

    def inverse(self, matrices: Array) -> Array:
        return torch.linalg.inv_ex(matrices).inverse

    def rounds_products(self) -> bool:
        if not self._cuda:
            return False
        matmul = torch.backends.cuda.matmul
        if hasattr(matmul, "fp32_precision"):  # torch 2.9 and later
            return bool(matmul.fp32_precision == "tf32")
        return bool(matmul.allow_tf32)

    def product(self, a: Array, b: Array) -> Array:
        with self._without_autocast():
            return a @ b

    @contextmanager
    def _without_autocast(self) -> Iterator[None]:
        with ExitStack() as stack:
            if torch.amp.is_autocast_available(self.device.type):
                stack.enter_context(torch.autocast(self.device.type, enabled=False))
            yield

    @contextmanager
    def session(self) -> Iterator[None]:
        with super().session(), torch.no_grad(), self._without_autocast():
            yield

    def current(self) -> AbstractContextManager[Any]:
        return torch.cuda.device(self.device) if self._cuda else super().current()

    def hardware(self) -> str:
        return torch.cuda.get_device_name(self.device) if self._cuda else super().hardware()

    def announce(self) -> str | None:
        note = "Triton compiles its kernels on first use, in minutes, and keeps them on disk."
        return note if self.kernels else None

    def free_memory(self) -> int:
        if not self._cuda:
            return super().free_memory()
        free, _ = torch.cuda.mem_get_info(device=self.device)
        reserved = torch.cuda.memory_reserved(device=self.device)
        return int(free + reserved - torch.cuda.memory_allocated(device=self.device))

    def is_out_of_memory(self, error: BaseException) -> bool:
        signs = ("out of memory", "can't allocate memory", "alloc_failed")
        return isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or (
            isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
        )

    def release_memory(self) -> None:
        if self._cuda:
            torch.cuda.empty_cache()


def accelerators() -> list[str]:
    devices = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return (devices if torch.cuda.is_available() else []) + (
        ["mps"] if torch.backends.mps.is_available() else []
    )


def _usable_device(wanted: Any) -> Any:
    try:
        device = torch.device("cpu" if wanted is None else wanted)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f"Unknown device {wanted!r}. Use 'cpu', 'cuda', 'cuda:N' or 'mps'."
        ) from error
    if device.type not in ("cuda", "mps"):
        return device
    if device.type == "cuda" and device.index is None and torch.cuda.is_available():
        device = torch.device("cuda", torch.cuda.current_device())
    if (str(device) if device.type == "cuda" else "mps") not in accelerators():
        cpu_build = device.type == "cuda" and torch.version.cuda is None
        cause = "this PyTorch build has no CUDA" if cpu_build else "PyTorch sees no such GPU"
        raise RuntimeError(
            f"device={str(wanted)!r} is not available: {cause}. Install a GPU build and its "
            "driver, or pass backend='auto' to fall back to the CPU."
        )
    return device if device.type == "cuda" else torch.device("mps", 0)
