"""The exact IQR and MAD of each row for torch on CUDA: one program a row, which selects.

Floats are mapped to integers of the same order. Each sweep counts the keys under sixteen trial
values, and so finds four bits of the answer. Nothing but the result is written.
"""

from typing import Any

import torch
import triton
import triton.language as tl

from gpubad._backend.kernels.ranks import quartile_ranks

BLOCK = 512


@triton.jit
def _turned(pattern, BITS: tl.constexpr):
    """A float's bits to its key, and back."""
    return pattern ^ ((pattern >> (BITS - 1)) & ((1 << (BITS - 1)) - 1))


@triton.jit
def _keys(x, centre, DEVIATION: tl.constexpr, BITS: tl.constexpr):
    if DEVIATION:
        x = tl.abs(x - centre)
    return _turned(x.to(tl.int32 if BITS == 32 else tl.int64, bitcast=True), BITS)


@triton.jit
def _quantile(
    row, n, rank, further, centre, DEVIATION: tl.constexpr, BITS: tl.constexpr, BLOCK: tl.constexpr
):
    whole: tl.constexpr = tl.int32 if BITS == 32 else tl.int64
    largest = tl.full([], (1 << (BITS - 1)) - 1, whole)
    digits = tl.arange(0, 16).to(whole)
    found = -largest - 1
    step = tl.full([], 1 << (BITS - 4), whole)
    for _ in range(BITS // 4):
        trials = found + digits * step
        under = tl.zeros([16], tl.int32)
        for start in range(0, n, BLOCK):
            index = start + tl.arange(0, BLOCK)
            x = tl.load(row + index, mask=index < n, other=0.0)
            keys = tl.where(index < n, _keys(x, centre, DEVIATION, BITS), largest)
            under += tl.sum((keys[None, :] < trials[:, None]).to(tl.int32), axis=1)
        found = tl.max(tl.where(under <= rank, trials, found), axis=0)
        step = step >> 4
    reached = tl.zeros([BLOCK], tl.int32)
    above = tl.zeros([BLOCK], whole) + largest
    for start in range(0, n, BLOCK):
        index = start + tl.arange(0, BLOCK)
        x = tl.load(row + index, mask=index < n, other=0.0)
        keys = tl.where(index < n, _keys(x, centre, DEVIATION, BITS), largest)
        reached += (keys <= found).to(tl.int32)
        above = tl.minimum(above, tl.where(keys > found, keys, largest))
    moves_on = (tl.sum(reached, axis=0) == rank + 1) & (rank + 1 < n)
    following = tl.where(moves_on, tl.min(above, axis=0), found)
    low = _turned(found, BITS).to(row.dtype.element_ty, bitcast=True)
    high = _turned(following, BITS).to(row.dtype.element_ty, bitcast=True)
    return low + (high - low) * further


@triton.jit(do_not_specialize=["n", "first", "middle", "third"])
def kernel(
    rows,
    out,
    n,
    first,
    middle,
    third,
    past_first,
    past_middle,
    past_third,
    IQR: tl.constexpr,
    MAD: tl.constexpr,
    BITS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    number = tl.program_id(0).to(tl.int64)
    row = rows + number * n
    if IQR:
        low = _quantile(row, n, first, past_first, 0.0, False, BITS, BLOCK)
        high = _quantile(row, n, third, past_third, 0.0, False, BITS, BLOCK)
        tl.store(out + 2 * number, high - low)
    if MAD:
        centre = _quantile(row, n, middle, past_middle, 0.0, False, BITS, BLOCK)
        mad = _quantile(row, n, middle, past_middle, centre, True, BITS, BLOCK)
        tl.store(out + 2 * number + 1, mad)


def run(x: Any, want_iqr: bool, want_mad: bool, less: Any = None) -> Any:
    x, n = x if less is None else x - less, x.shape[-1]
    out = torch.zeros((*x.shape[:-1], 2), dtype=x.dtype, device=x.device)
    ranks, further = quartile_ranks(n)
    kernel[(out.numel() // 2,)](
        *(x.contiguous(), out, n, *ranks, *further),
        IQR=want_iqr,
        MAD=want_mad,
        BITS=8 * x.element_size(),
        BLOCK=BLOCK,
        enable_fp_fusion=False,
    )
    return out
