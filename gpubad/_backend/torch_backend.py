"""PyTorch on any of its devices."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import array_api_compat.torch as torch_namespace
import numpy as np
import torch

from gpubad._backend.base import Array, Backend


class TorchBackend(Backend):
    name = "torch"

    def __init__(self, device: Any, precision: str = "float32") -> None:
        super().__init__(torch_namespace, _usable_device(device), precision)
        self._cuda = self.device.type == "cuda"
        self._upload_stream: Any = None
        self.kernels = {"median": "triton_median"} if self._cuda else {}
        if self.device.type == "cpu":
            self.tile_elements = 1 << 20

    def has_float64(self) -> bool:
        return bool(self.device.type != "mps")

    def upload(self, host: np.ndarray) -> Array:
        tensor = torch.from_numpy(np.require(host, requirements=["C", "W"]))
        if not self._cuda:
            return tensor.to(self.device)
        # A pinned copy on its own stream overlaps with the work on the previous block.
        if self._upload_stream is None:
            self._upload_stream = torch.cuda.Stream(device=self.device)
        compute = torch.cuda.current_stream(device=self.device)
        with torch.cuda.stream(self._upload_stream):
            uploaded = tensor.pin_memory().to(self.device, non_blocking=True)
        compute.wait_stream(self._upload_stream)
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

    def matmul(self, a: Array, b: Array) -> Array:
        with self._without_autocast():
            return super().matmul(a, b)

    @contextmanager
    def _without_autocast(self) -> Iterator[None]:
        with ExitStack() as stack:
            if torch.amp.is_autocast_available(self.device.type):
                stack.enter_context(torch.autocast(self.device.type, enabled=False))
            yield

    @contextmanager
    def session(self) -> Iterator[None]:
        with super().session(), torch.no_grad(), self._without_autocast(), ExitStack() as stack:
            if self._cuda:
                stack.enter_context(torch.cuda.device(self.device))
            yield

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
