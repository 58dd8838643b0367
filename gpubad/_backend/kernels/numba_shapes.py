"""A window's extremes, the samples on them and its squared steps, while it sits in the cache."""

import numpy as np

from gpubad._backend.kernels.numba_simd import (
    VECTOR_BYTES,
    dot,
    extremes,
    filled,
    flat_rows,
    if_at_most,
    jit,
    lane_sum,
    load,
    store,
)


@jit
def _shapes(x: np.ndarray, starts: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
    lanes, n, parts = VECTOR_BYTES // x.itemsize, len(steps) + 1, out.shape[1] - 4
    whole, length = (n - 1) // lanes * lanes, (n - 1) // parts
    one = filled(x, 1)
    for row, start in enumerate(starts):
        bottom, top = extremes(x, start, n)
        highest, lowest = filled(x, top), filled(x, bottom)
        on_top = on_bottom = none = broken = filled(x, 0)
        for i in range(0, whole, lanes):
            value = load(x, start + i)
            on_top = on_top + if_at_most(highest, value, one, none)
            on_bottom = on_bottom + if_at_most(value, lowest, one, none)
            broken = broken + value * none  # NaN for NaN and for infinity
            store(steps, i, load(x, start + i + 1) - value)
        at_top, at_bottom, spoilt = lane_sum(on_top), lane_sum(on_bottom), lane_sum(broken)
        for i in range(whole, n):
            sample = x[start + i]
            at_top, at_bottom = at_top + (sample == top), at_bottom + (sample == bottom)
            spoilt += sample - sample
            if i < n - 1:
                steps[i] = x[start + i + 1] - sample
        if spoilt == 0 and np.isfinite(top - bottom):
            out[row, 0], out[row, 1], out[row, 2], out[row, 3] = top, bottom, at_top, at_bottom
            for part in range(parts):
                first = part * length
                count = length if part < parts - 1 else n - 1 - first
                out[row, 4 + part] = dot(steps, first, steps, first, count) / count


def run(x: np.ndarray, parts: int) -> np.ndarray:
    flat, starts = flat_rows(x)
    out = np.zeros((len(starts), 4 + parts), x.dtype)
    _shapes(flat, starts, np.empty(x.shape[-1] - 1, x.dtype), out)
    return out.reshape(*x.shape[:-1], -1)
