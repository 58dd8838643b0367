"""What a GPU would be asked to do, counted on torch's `meta` device. No speed follows from it."""

import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpubad
from gpubad._backend.torch_backend import TorchBackend

CARD_BYTES = 24 << 30
_NO_KERNEL = ("empty", "empty_like", "_unsafe_view", "lift_fresh", "detach")


class _Operations(TorchDispatchMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out, name = op(*args, **(kwargs or {})), op.__name__.split(".")[0]
        tensors = [x for x in tree_leaves((args, out)) if isinstance(x, torch.Tensor)]
        if not op.is_view and name not in _NO_KERNEL and any(x.is_meta for x in tensors):
            self.counts["operations"] += 1
            self.counts["bytes"] += sum(
                min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors
            )
            self.counts["blocking uploads"] += name == "_to_copy" and not args[0].is_meta
            if name == "sort":
                self.counts["sorted"] += args[0].numel()
                self.counts["strided sorts"] += not args[0].is_contiguous()
        return out


@contextmanager
def counting(tf32: bool = False) -> Iterator[Counter[str]]:
    """A fused kernel counts as one operation that reads its input once."""
    counts = Counter[str]()

    def send(_: Any, tensor: Any) -> Any:
        counts["uploaded"] += tensor.nbytes
        return torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")

    def read(_: Any, x: Any) -> np.ndarray:
        counts["reads"] += 1
        # RANSAC's one read of flags must find usable channels; the findings must find nothing.
        kind = torch.empty(0, dtype=x.dtype).numpy().dtype
        return np.full(x.shape, x.dtype == torch.bool, kind)

    def fused(_: Any, primitive: str, portable: Any, args: Any, *__: Any) -> Any:
        if primitive == "median":
            return args[0].contiguous().amax(1)
        if primitive == "spreads":
            return args[0].contiguous().amax(-1, keepdim=True).expand(*args[0].shape[:-1], 2)
        return portable(*args)

    def watched(make: Any) -> Any:
        def from_host(values: Any, *args: Any, **options: Any) -> Any:
            on_device = str(options.get("device")) == "meta"
            counts["blocking uploads"] += on_device and not isinstance(values, torch.Tensor)
            return make(values, *args, **options)

        return from_host

    replaced = {"_send": send, "to_host": read, "fused": fused}
    replaced |= {"free_memory": lambda _: CARD_BYTES, "rounds_products": lambda _: tf32}
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(TorchBackend, **replaced))
        for name in ("asarray", "as_tensor", "tensor"):
            stack.enter_context(patch.object(torch, name, watched(getattr(torch, name))))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(_Operations(counts))
        yield counts


def _fastest(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _host_work(data: np.ndarray) -> float:
    """The time that the samples take to become ready for upload, over that of a plain cast."""
    from gpubad._engine.budget import Budget
    from gpubad._engine.samples import Samples
    from gpubad._input.sources import ArraySource

    def prepare() -> None:
        whole = np.array([[0, data.shape[1]]])
        budget = Budget(TorchBackend("meta"), CARD_BYTES // 2)
        samples = Samples(budget, ArraySource(data[None]), np.arange(len(data)), whole)
        samples.read(slice(0, len(data)), slice(0, data.shape[1]))

    # Pinned memory needs a GPU. Its allocator hands out the same pages again, and so does this.
    buffer = np.zeros(data.size, np.float32)

    def staged(_: Any, shape: tuple[int, ...], fill: Callable[[np.ndarray], Any]) -> Any:
        fill(buffer[: math.prod(shape)].reshape(shape))
        return torch.empty(shape, device="meta")

    with patch.object(TorchBackend, "upload_filled", staged):
        return _fastest(prepare) / _fastest(lambda: data.astype(np.float32))


def main() -> None:
    positions = gpubad.simulate(256, 100, 2).positions
    options: dict[str, Any] = {"sfreq": 1000, "positions": positions, "progress": False}
    x = torch.empty(256, 120_000, device="meta")
    print("| 256 channels x 1000 Hz x 120 s | Operations | GB moved | Million sorted | Reads |")
    print("|---|---|---|---|---|")
    for method, tf32 in (("auto", False), ("prep", False), ("prep", True)):
        with counting(tf32) as counts:
            gpubad.detect(x, method=method, **options)
        cells = [counts["operations"], round(counts["bytes"] / 1e9, 1)]
        cells += [round(counts["sorted"] / 1e6, 1), counts["reads"]]
        print(f"| `{method}`{', TF32 on' * tf32} |", " | ".join(map(str, cells)), "|")
    data = np.random.default_rng(0).normal(size=(256, 120_000))
    print(f"\nHost work on float64 data: {_host_work(data):.2f} times a plain cast")
    hour = np.broadcast_to(data[:, :1], (256, 3_600_000))
    for method in ("auto", "prep"):
        with counting() as counts:
            gpubad.detect(hour, method=method, backend="torch", device="meta", **options)
        print(f"Uploads of an hour, {method}: {counts['uploaded'] / 4 / math.prod(hour.shape):.2f}")


if __name__ == "__main__":
    main()
