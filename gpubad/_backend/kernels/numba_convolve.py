"""Overlap-save convolution on a CPU, with the FFTs and the product fused in the cache.

A segment is read as rows of one SIMD vector each, and transformed down the rows, so no lane ever
meets another. At each frequency the filter is then a small Toeplitz matrix across the lanes. Two
segments of a signal travel together as the real and imaginary parts, and the spectrum stays in
digit-reversed order.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpubad._backend.kernels.numba_simd import (
    VECTOR_BYTES,
    aligned_zeros,
    filled,
    jit,
    load,
    splat,
    store,
)


@jit
def _filter_pair(z: np.ndarray, twiddles: np.ndarray, response: np.ndarray) -> None:
    """In place. `z` holds a vector of real parts, then one of imaginary parts, and so on."""
    lanes = VECTOR_BYTES // z.itemsize
    step = 2 * lanes
    rows = len(z) // step
    quarter = rows // 4
    while quarter:
        far = quarter * step
        for block in range(0, rows, 4 * quarter):
            for j in range(quarter):
                p, t = (block + j) * step, 6 * j * (rows // (4 * quarter))
                ar, ai, br, bi = (
                    load(z, p),
                    load(z, p + lanes),
                    load(z, p + far),
                    load(z, p + far + lanes),
                )
                cr, ci = load(z, p + 2 * far), load(z, p + 2 * far + lanes)
                dr, di = load(z, p + 3 * far), load(z, p + 3 * far + lanes)
                ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
                br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
                store(z, p, ar + br)
                store(z, p + lanes, ai + bi)
                turned = ((cr + di, ci - dr), (ar - br, ai - bi), (cr - di, ci + dr))
                for k in range(3):
                    (re, im), wr, wi = (
                        turned[k],
                        splat(twiddles, t + 2 * k),
                        splat(twiddles, t + 2 * k + 1),
                    )
                    store(z, p + (k + 1) * far, re * wr - im * wi)
                    store(z, p + (k + 1) * far + lanes, re * wi + im * wr)
        quarter //= 4
    for row in range(rows):
        p = row * step
        rr = ii = ri = ir = filled(z, 0)
        for lane in range(lanes):
            hr, hi = load(response, 2 * p + lanes - lane), load(response, 2 * p + 3 * lanes - lane)
            re, im = splat(z, p + lane), splat(z, p + lanes + lane)
            rr, ii, ri, ir = rr + re * hr, ii + im * hi, ri + re * hi, ir + im * hr
        store(z, p, rr - ii)
        store(z, p + lanes, ri + ir)
    quarter = 1
    while quarter < rows:
        far = quarter * step
        for block in range(0, rows, 4 * quarter):
            for j in range(quarter):
                p, t = (block + j) * step, 6 * j * (rows // (4 * quarter))
                ar, ai = load(z, p), load(z, p + lanes)
                re, im, wr, wi = (
                    load(z, p + far),
                    load(z, p + far + lanes),
                    splat(twiddles, t),
                    splat(twiddles, t + 1),
                )
                br, bi = re * wr + im * wi, im * wr - re * wi
                re, im, wr, wi = (
                    load(z, p + 2 * far),
                    load(z, p + 2 * far + lanes),
                    splat(twiddles, t + 2),
                    splat(twiddles, t + 3),
                )
                cr, ci = re * wr + im * wi, im * wr - re * wi
                re, im, wr, wi = (
                    load(z, p + 3 * far),
                    load(z, p + 3 * far + lanes),
                    splat(twiddles, t + 4),
                    splat(twiddles, t + 5),
                )
                dr, di = re * wr + im * wi, im * wr - re * wi
                ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
                br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
                parts = (ar + br, ai + bi, cr - di, ci + dr, ar - br, ai - bi, cr + di, ci - dr)
                for k in range(8):
                    store(z, p + k // 2 * far + k % 2 * lanes, parts[k])
        quarter *= 4


@jit
def _convolve(
    x: np.ndarray,
    out: np.ndarray,
    z: np.ndarray,
    skip: int,
    twiddles: np.ndarray,
    response: np.ndarray,
) -> None:
    """`skip` is the overlap rounded up to whole vectors; `out` is padded to whole vectors."""
    lanes = VECTOR_BYTES // z.itemsize
    n, width, size = x.shape[1], out.shape[1], len(z) // 2
    hop = size - skip
    for row in range(len(x)):
        for start in range(0, width, 2 * hop):
            for part in range(2):
                for i in range(0, size, lanes):
                    source, target = start + part * hop + i, 2 * i + part * lanes
                    if source + lanes <= n:
                        store(z, target, load(x, row * n + source))
                    else:
                        store(z, target, filled(z, 0))
                        for lane in range(n - source):
                            z[target + lane] = x[row, source + lane]
            _filter_pair(z, twiddles, response)
            for part in range(2):
                first = start + part * hop
                for i in range(0, min(hop, width - first), lanes):
                    store(out, row * width + first + i, load(z, 2 * (skip + i) + part * lanes))


@lru_cache(maxsize=16)
def _tables(fir: Any, rows: int, skip: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Twiddles, and for each frequency the response at every lag between two lanes."""
    lanes = VECTOR_BYTES // dtype.itemsize
    turns = np.exp(-2j * np.pi * np.outer(np.arange(rows // 4), [1, 2, 3]) / rows)
    taps = np.zeros(rows * lanes)
    taps[skip + 1 - len(fir.taps) : skip + 1] = fir.taps
    phases = taps[(np.arange(rows)[:, None] * lanes + np.arange(-lanes, lanes)) % len(taps)]
    digits = round(math.log(rows, 4))
    spectrum = np.fft.fft(phases, axis=0)[np.arange(rows).reshape([4] * digits).T.ravel()] / rows
    return turns.view(float).astype(dtype), np.hstack([spectrum.real, spectrum.imag]).astype(dtype)


def run(x: np.ndarray, fir: Any) -> np.ndarray:
    lanes = VECTOR_BYTES // x.itemsize
    overlap = len(fir.taps) - 1
    wanted = x.shape[-1] - overlap
    skip, width = (-(-length // lanes) * lanes for length in (overlap, wanted))
    rows = min(
        (4**power for power in range(3, 13) if 4**power * lanes > skip),
        key=lambda m: -(-width // (2 * (m * lanes - skip))) * m * math.log2(m) ** 2,
    )
    flat = np.require(x, requirements=["C", "W"]).reshape(-1, x.shape[-1])
    out = np.empty((len(flat), width), x.dtype)
    _convolve(
        flat,
        out,
        aligned_zeros(2 * rows * lanes, x.dtype),
        skip,
        *_tables(fir, rows, skip, x.dtype),
    )
    return out[:, :wanted].reshape(*x.shape[:-1], wanted)
