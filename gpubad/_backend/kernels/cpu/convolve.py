"""Overlap-save convolution on a CPU, with the FFTs and the product fused in the cache.

A segment is read as rows of one SIMD vector each, and transformed down the rows. At each frequency
the filter is then a small Toeplitz matrix across the lanes. Two segments of a signal travel
together as the real and imaginary parts.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gpubad._backend.buffers import CACHE_LINE
from gpubad._backend.kernels.cpu import fourier
from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import aligned_zeros, kernel, lanes_of, rows_of
from gpubad._backend.kernels.cpu.memory import Memory

_RADIX = 4
# The blocks of the last passes. Each of the first size goes through those, the filter and back
# while it is in the nearest cache.
_BLOCKS = (64, 16, 4)
# With more rows than this a segment leaves the cache, and counts double.
_CACHED_ROWS = 1024


def _multiply(
    code: Code, z: Memory, response: Memory, start: Value, soon: list[tuple[Memory, Value]]
) -> None:
    """Two segments from each place that is needed `soon` are fetched meanwhile."""
    lanes = code.lanes
    for row in code.loop(start, start + _BLOCKS[0]):
        first, sums = 2 * lanes * row, [code.vector(0, z.dtype)] * 4
        for array, place in soon:
            for line in range(0, 2 * lanes, CACHE_LINE // z.dtype.itemsize):
                array.prefetch(place + first + line)
        real, imaginary = (
            [response.load(2 * first + (2 * part + half) * lanes) for half in range(2)]
            for part in range(2)
        )
        for lane in range(lanes):
            lags = range(lanes - lane, 2 * lanes - lane)
            hr, hi = (code.shuffle(low, high, lags) for low, high in (real, imaginary))
            re, im = z[first + lane], z[first + lanes + lane]
            products = (re * hr, im * hi, re * hi, im * hr)
            sums = [total + own for total, own in zip(sums, products, strict=True)]
        fourier.store(code, z, row, (sums[0] - sums[1], sums[2] + sums[3]))


def _filter(
    code: Code, z: Memory, roots: Memory, response: Memory, rows: Value,
    soon: list[tuple[Memory, Value]],
) -> None:  # fmt: skip
    """Depth first: a longer block is split before its first rows, and joined after its last."""
    one_pass = partial(fourier.one_pass, code, z, roots, rows, radix=_RADIX)
    for first in code.loop(0, rows, _BLOCKS[0]):
        block, last = Variable(rows), first + _BLOCKS[0]
        with code.repeat(lambda: block.value > _BLOCKS[0]):  # noqa: B023
            with code.when(first % block.value == 0):
                one_pass(first, block.value)
            block.value //= _RADIX
        for size in _BLOCKS:
            for start in code.loop(first, last, size):
                one_pass(start, size)
        _multiply(code, z, response, first, soon)
        for size in reversed(_BLOCKS):
            for start in code.loop(first, last, size):
                one_pass(start, size, back=True)
        with code.repeat(lambda: block.value < rows):  # noqa: B023
            block.value *= _RADIX
            with code.when(last % block.value == 0):
                one_pass(last - block.value, block.value, back=True)


@kernel
def _convolve(
    code: Code, x: Memory, starts: Memory, ends: Memory, head: Value, tail: Value, before: Value,
    out: Memory, targets: Memory, count: Value, n: Value, wanted: Value, z: Memory, rows: Value,
    skip: Value, roots: Memory, response: Memory,
) -> None:  # fmt: skip
    """Of rows that have `n` samples with their padding, and `before` in front of those of `x`. The
    first `head` and the last `tail` are in `ends`. `skip` is the overlap, in whole vectors."""
    lanes = code.lanes
    size = rows * lanes
    hop = size - skip
    for row in code.loop(0, count):
        for start in code.loop(0, wanted, 2 * hop):
            for part in code.loop(0, 2):
                first = start + part * hop
                length = code.apply("greater", code.apply("lesser", size, n - first), 0)
                for i in code.loop(length // lanes * lanes, size, lanes):
                    z.store(2 * i + part * lanes, 0)
                in_tail = first >= n - tail
                at_end = in_tail | (first + length <= head)
                within = row * (head + tail) + first - code.where(in_tail, n - head - tail, 0)
                for array, origin, is_there in (
                    (ends, within, at_end),
                    (x, starts[row] + first - before, at_end == 0),
                ):
                    with code.when(is_there):
                        for i, mask in code.vectors(0, length):
                            z.store(2 * i + part * lanes, array.load(origin + i, mask))
            soon = [(x, starts[row] + start + 2 * hop + skip - before), (out, targets[row] + start)]
            _filter(code, z, roots, response, rows, soon)
            for part in code.loop(0, 2):
                first = start + part * hop
                length = code.apply("greater", code.apply("lesser", hop, wanted - first), 0)
                for i, mask in code.vectors(0, length):
                    out.store(targets[row] + first + i, z.load(2 * (skip + i) + part * lanes), mask)


@lru_cache(maxsize=16)
def _response(fir: Any, rows: int, skip: int, dtype: np.dtype) -> np.ndarray:
    """For each frequency, at every lag between two lanes."""
    lanes = lanes_of(dtype)
    taps = np.zeros(rows * lanes)
    taps[skip + 1 - len(fir.taps) : skip + 1] = fir.taps
    phases = taps[(np.arange(rows)[:, None] * lanes + np.arange(-lanes, lanes)) % len(taps)]
    spectrum = np.fft.fft(phases, axis=0)[np.argsort(fourier.plan_for(rows, dtype).places)] / rows
    table = aligned_zeros(2 * spectrum.size, dtype)
    table[:] = np.hstack([spectrum.real, spectrum.imag]).ravel()
    return table


def run(
    x: np.ndarray, fir: Any, out: np.ndarray | None = None, padding: tuple[Any, ...] = ()
) -> np.ndarray:
    """`padding` has what precedes the rows, and what follows them."""
    lanes, overlap = lanes_of(x.dtype), len(fir.taps) - 1
    before, after = padding or (x[..., :0], x[..., :0])
    n = sum(own.shape[-1] for own in (before, x, after))
    wanted, skip = n - overlap, -(-overlap // lanes) * lanes

    def cost(rows: int) -> float:
        pairs = -(-wanted // (2 * (rows * lanes - skip)))
        return pairs * rows * math.log2(rows) * (1 if rows <= _CACHED_ROWS else 2)

    rows = min((_RADIX**power for power in range(3, 13) if _RADIX**power * lanes > skip), key=cost)
    out = np.empty((*x.shape[:-1], wanted), x.dtype) if out is None else out
    # Only the segments that hold padding are copied, or else all of a row that has few others.
    size = rows * lanes
    head, tail = (own.shape[-1] and own.shape[-1] + size for own in (before, after))
    if padding and head + tail > n // 2:
        head, tail, copied = n, 0, [before, x, after]
    else:
        copied = [before, x[..., : head and size], x[..., x.shape[-1] - (tail and size) :], after]
    ends = np.ascontiguousarray(np.concatenate(copied, axis=-1))
    (x, starts), z = rows_of(x), aligned_zeros(2 * size, x.dtype)
    _convolve(
        *(x, starts, ends, head, tail, before.shape[-1], out, rows_of(out)[1], len(starts), n),
        *(wanted, z, rows, skip),
        *(fourier.plan_for(rows, x.dtype).roots, _response(fir, rows, skip, x.dtype)),
    )
    return out
