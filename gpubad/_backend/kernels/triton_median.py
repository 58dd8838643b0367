"""The fused median for torch on CUDA: the network unrolled into a Triton kernel."""

import linecache
from functools import lru_cache
from typing import Any

import torch
import triton
import triton.language as tl

from gpubad._backend.kernels.network import median_network, network_statements

BLOCK = 128


def source(size: int, lower: bool) -> str:
    network = median_network(size, lower)
    body = [
        "index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)",
        "inside = index < total",
        f"column = stack + (index // n) * {size} * n + index % n",
    ]
    for wire in range(size):
        body += [f"v{wire} = tl.load(column, mask=inside, other=0.0)", "column += n"]
    body += network_statements(network, "tl.minimum", "tl.maximum")
    body.append(f"tl.store(out + index, (v{network.low} + v{network.high}) * 0.5, mask=inside)")
    header = "def fused_median(stack, out, n, total, BLOCK: tl.constexpr):\n"
    return header + "".join(f"    {line}\n" for line in body)


@lru_cache(maxsize=16)
def kernel(size: int, lower: bool) -> Any:
    text = source(size, lower)
    filename = f"<gpubad median of {size}, lower={lower}>"
    # Triton reads a kernel's text through `inspect`, which looks here.
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(text, filename, "exec"), scope)
    return triton.jit(scope["fused_median"], do_not_specialize=["n", "total"])


def run(stack: Any, lower: bool) -> Any:
    groups, size, n = stack.shape
    out = torch.empty((groups, n), dtype=stack.dtype, device=stack.device)
    grid = (triton.cdiv(groups * n, BLOCK),)
    kernel(size, lower)[grid](
        stack.contiguous(), out, n, groups * n, BLOCK=BLOCK, enable_fp_fusion=False
    )
    return out
