"""What a GPU would be asked to do, counted on torch's `meta` device. No speed follows from it."""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpubad
from gpubad._backend import torch_backend
from gpubad._backend.fusion import formula
from gpubad._backend.kernels.cuda import formula as cuda_formula
from gpubad._backend.torch_backend import TorchBackend

CARD_BYTES = 24 << 30
_NO_KERNEL = ("empty", "empty_like", "_unsafe_view", "lift_fresh", "detach")


def _bytes(tensors: Iterable[Any]) -> int:
    return sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors)


class _Operations(TorchDispatchMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out, name = op(*args, **(kwargs or {})), op.__name__.split(".")[0]
        tensors = [x for x in tree_leaves((args, out)) if isinstance(x, torch.Tensor)]
        if not op.is_view and name not in _NO_KERNEL and any(x.is_meta for x in tensors):
            self.counts["operations"] += 1
            self.counts["bytes"] += _bytes(tensors)
            self.counts["blocking uploads"] += name == "_to_copy" and not args[0].is_meta
            if name == "sort":
                self.counts["sorted"] += args[0].numel()
                self.counts["strided sorts"] += not args[0].is_contiguous()
        return out


@contextmanager
def counting(tf32: bool = False, kernels: bool = True) -> Iterator[Counter[str]]:
    """A fused kernel counts as one operation that touches each of its arrays once."""
    counts = Counter[str]()

    def send(_: Any, tensor: Any) -> Any:
        counts["uploaded"] += tensor.nbytes
        return torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")

    def read(_: Any, x: Any) -> np.ndarray:
        counts["reads"] += 1
        # RANSAC's one read of flags must find usable channels; the findings must find nothing.
        kind = torch.empty(0, dtype=x.dtype).numpy().dtype
        return np.full(x.shape, x.dtype == torch.bool, kind)

    def prepare(kernel: Any, given: list[Any]) -> Callable[[list[Any]], None]:
        def launch(arrays: list[Any]) -> None:
            counts["operations"] += 1
            counts["bytes"] += _bytes(arrays[own] for own in kernel.program.arrays)

        return launch

    def made(be: Any, device: Any, *args: Any, make: Any = TorchBackend.__init__) -> None:
        """With the settings of a CUDA device. Its formulas are in CUDA C, which needs no Triton."""
        with patch.multiple(
            torch_backend, _usable_device=torch.device, _has_triton=lambda: kernels
        ):
            make(be, "cuda:0", *args)
        be.device, be._cuda = torch.device(device), False
        be.kernels = dict.fromkeys(be.kernels, "cuda.formula")

    def watched(make: Any) -> Any:
        def from_host(values: Any, *args: Any, **options: Any) -> Any:
            on_device = str(options.get("device")) == "meta"
            counts["blocking uploads"] += on_device and not isinstance(values, torch.Tensor)
            return make(values, *args, **options)

        return from_host

    replaced = {"_send": send, "to_host": read, "__init__": made}
    replaced |= {"free_memory": lambda _: CARD_BYTES, "rounds_products": lambda _: tf32}
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(TorchBackend, **replaced))
        stack.enter_context(patch.object(cuda_formula.Kernel, "prepare", prepare))
        stack.enter_context(patch.multiple(formula, _plans={}, _check=lambda _: None))
        for name in ("asarray", "as_tensor", "tensor"):
            stack.enter_context(patch.object(torch, name, watched(getattr(torch, name))))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(_Operations(counts))
        yield counts


def main() -> None:
    positions = gpubad.simulate(256, 100, 2).positions
    options: dict[str, Any] = {"sfreq": 1000, "positions": positions, "progress": False}
    x = torch.empty(256, 120_000, device="meta")
    print("| 256 channels x 1000 Hz x 120 s | Operations | GB moved | Million sorted | Reads |")
    print("|---|---|---|---|---|")
    variants = {"": {}, ", TF32 on": {"tf32": True}, ", without kernels": {"kernels": False}}
    for method, (label, variant) in itertools.product(("auto", "prep"), variants.items()):
        with counting(**variant) as counts:
            gpubad.detect(x, method=method, **options)
        cells = [counts["operations"], round(counts["bytes"] / 1e9, 1)]
        cells += [round(counts["sorted"] / 1e6, 1), counts["reads"]]
        print(f"| `{method}`{label} |", " | ".join(map(str, cells)), "|")
    print()
    hour = np.broadcast_to(np.zeros((256, 1)), (256, 3_600_000))
    for method in ("auto", "prep"):
        with counting() as counts:
            gpubad.detect(hour, method=method, backend="torch", device="meta", **options)
        print(f"Uploads of an hour, {method}: {counts['uploaded'] / 4 / math.prod(hour.shape):.2f}")


if __name__ == "__main__":
    main()
