"""What a GPU would be asked to do, counted on torch's `meta` device. No speed follows from it."""

import itertools
import math
import os
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpubad
from benchmarks.common import seconds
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

    def fused(_: Any, primitive: str, portable: Any, args: Any, *__: Any) -> Any:
        if primitive == "spreads" and kernels:
            x = args[0] if args[3] is None else args[0] - args[3]
            return x.contiguous().amax(-1, keepdim=True).expand(*x.shape[:-1], 2)
        return portable(*args)

    def prepare(kernel: Any, given: list[Any]) -> Callable[[list[Any]], None]:
        def launch(arrays: list[Any]) -> None:
            counts["operations"] += 1
            counts["bytes"] += _bytes(arrays[own] for own in kernel.program.arrays)

        return launch

    def made(be: Any, *args: Any, make: Any = TorchBackend.__init__) -> None:
        make(be, *args)
        be.kernels = {"formula": "cuda.formula"} if kernels else {}

    def watched(make: Any) -> Any:
        def from_host(values: Any, *args: Any, **options: Any) -> Any:
            on_device = str(options.get("device")) == "meta"
            counts["blocking uploads"] += on_device and not isinstance(values, torch.Tensor)
            return make(values, *args, **options)

        return from_host

    replaced = {"_send": send, "to_host": read, "fused": fused, "__init__": made}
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


def compiled_for_sm_80(program: Any) -> Any:
    import triton
    from triton.backends.compiler import GPUTarget

    from gpubad._backend.kernels.triton import formula as in_triton

    def kind(dtype: np.dtype) -> str:
        return "i1" if dtype.kind == "b" else f"{dtype.kind.replace('f', 'fp')}{8 * dtype.itemsize}"

    kernel = in_triton.kernel(in_triton.source(program))
    kinds = [f"*{kind(own)}" for own in program.arrays.values()]
    kinds += [kind(own.dtype).replace("i64", "i32") for own in program.given] + ["i32", "constexpr"]
    signature = dict(zip(kernel.arg_names, kinds, strict=True))
    source = triton.compiler.ASTSource(kernel, signature, {"BLOCK": in_triton.BLOCK})
    return triton.compile(source, GPUTarget("cuda", 80, 32), {"enable_fp_fusion": False})


def _compiling(programs: Iterable[Any]) -> None:
    """What the first run on a GPU waits for. It fails if any kernel does not compile."""
    from cupy_backends.cuda.libs import nvrtc

    def with_nvrtc(program: Any) -> None:
        made = nvrtc.createProgram(cuda_formula.source(program), "kernel.cu", [], [])
        nvrtc.compileProgram(made, ["--gpu-architecture=sm_80", "--fmad=false"])

    distinct = {repr(own): own for own in programs}.values()
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, TRITON_CACHE_DIR=folder):
        for name, build in (("NVRTC", with_nvrtc), ("Triton", compiled_for_sm_80)):
            took = sum(seconds(partial(build, own)) for own in distinct)
            print(f"{name} compiles the {len(distinct)} formulas for sm_80 in {took:.0f} s")


def _fastest(work: Callable[[], Any]) -> float:
    return min(seconds(work) for _ in range(5))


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
    variants = {"": {}, ", TF32 on": {"tf32": True}, ", without kernels": {"kernels": False}}
    for method, (label, variant) in itertools.product(("auto", "prep"), variants.items()):
        with counting(**variant) as counts:
            gpubad.detect(x, method=method, **options)
        cells = [counts["operations"], round(counts["bytes"] / 1e9, 1)]
        cells += [round(counts["sorted"] / 1e6, 1), counts["reads"]]
        print(f"| `{method}`{label} |", " | ".join(map(str, cells)), "|")
        if method == "auto" and not variant:
            programs = [
                own.kernel.program
                for kind, each in formula._recipes.items()
                for own in each
                if kind.startswith("cuda")
            ]
    print()
    _compiling(programs)
    data = np.random.default_rng(0).normal(size=(256, 120_000))
    print(f"\nHost work on float64 data: {_host_work(data):.2f} times a plain cast")
    hour = np.broadcast_to(data[:, :1], (256, 3_600_000))
    for method in ("auto", "prep"):
        with counting() as counts:
            gpubad.detect(hour, method=method, backend="torch", device="meta", **options)
        print(f"Uploads of an hour, {method}: {counts['uploaded'] / 4 / math.prod(hour.shape):.2f}")


if __name__ == "__main__":
    main()
