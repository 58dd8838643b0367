"""The exact IQR and MAD of each row on a CPU, by counting instead of sorting.

Counting the samples under a trial value is one SIMD sweep of a row that sits in the cache, and
interpolating between trials finds an order statistic in about eight sweeps.
"""

import numpy as np

from gpubad._backend.kernels.numba_simd import (
    VECTOR_BYTES,
    aligned_zeros,
    filled,
    if_at_most,
    jit,
    lane_max,
    lane_min,
    lane_sum,
    load,
)

# Trials after which ties are assumed, and bisection between actual samples takes over.
_PATIENCE = 12


@jit
def _count(x: np.ndarray, t: float) -> int:
    """How many samples are at or under `t`."""
    lanes = VECTOR_BYTES // x.itemsize
    trial, one, none = filled(x, t), filled(x, 1), filled(x, 0)
    count = 0
    for start in range(0, len(x), 1 << 22):  # float32 counts exactly only so far
        even = odd = none
        for i in range(start, min(len(x), start + (1 << 22)), 2 * lanes):
            even = if_at_most(load(x, i), trial, even + one, even)
            odd = if_at_most(load(x, i + lanes), trial, odd + one, odd)
        count += int(lane_sum(even + odd))
    return count


@jit
def _around(x: np.ndarray, t: float) -> tuple[float, float]:
    """The largest sample at or under `t`, and the smallest over it."""
    lanes = VECTOR_BYTES // x.itemsize
    trial, bottom, top = filled(x, t), filled(x, -np.inf), filled(x, np.inf)
    under, over = bottom, top
    for i in range(0, len(x), lanes):
        value = load(x, i)
        a, b = if_at_most(value, trial, value, bottom), if_at_most(value, trial, top, value)
        under, over = if_at_most(a, under, under, a), if_at_most(over, b, over, b)
    return lane_max(under), lane_min(over)


@jit
def _quantile(x: np.ndarray, n: int, q: float, guess: float, width: float) -> float:
    """MATLAB's quantile of the first `n` samples; the rest of `x` is infinite.

    `guess` and `width`, roughly the answer and the IQR, only save time.
    """
    real = x.dtype.type
    position = min(max(n * q - 0.5, 0.0), n - 1.0)
    goal = int(position) + 1
    # Fewer than `goal` samples are under `low`, and more than that are at or under `high`.
    low, high, n_low, n_high = real(-np.inf), real(np.inf), -1, -1
    t, trials, reach = real(guess), 0, 2.5 * width
    while True:
        count = _count(x, t)
        trials += 1
        under, over = _around(x, t) if count == goal or trials > _PATIENCE else (t, t)
        if count == goal:
            return under + (over - under) * real(position % 1) if position % 1 else under
        if count < goal:
            low, n_low = over, count
        else:
            high, n_high = under, count
        if low >= high:
            return high  # ties on both sides of the quantile
        if n_low < 0 or n_high < 0:
            t = real(max(low, min(high, t + (goal - count) / n * reach)))
            reach = 3 * reach + (trials > _PATIENCE) * (abs(t) + 1e-30)
        elif trials > _PATIENCE:
            t = real(low / 2 + high / 2)
            t = t if t < high else low
        else:
            t = real(low + (high - low) * ((goal - n_low) / (n_high - n_low)))


@jit
def _spreads(
    rows: np.ndarray,
    want_iqr: bool,
    want_mad: bool,
    x: np.ndarray,
    few: np.ndarray,
    out: np.ndarray,
) -> None:
    n = rows.shape[1]
    gap = n // len(few)
    for row in range(len(rows)):
        for i in range(n):
            x[i] = rows[row, i]
        for i in range(len(few)):
            value, place = x[i * gap + gap // 2], i
            while place and few[place - 1] > value:
                few[place] = few[place - 1]
                place -= 1
            few[place] = value
        first, middle, third = few[len(few) // 4], few[len(few) // 2], few[3 * len(few) // 4]
        width = third - first
        if want_iqr:
            first = _quantile(x, n, 0.25, first, width)
            third = _quantile(x, n, 0.75, third, width)
            out[row, 0] = width = third - first
            middle = rows.dtype.type(first / 2 + third / 2)
        if want_mad:
            middle = _quantile(x, n, 0.5, middle, width)
            for i in range(n):
                x[i] = abs(x[i] - middle)
            half = rows.dtype.type(width / 2)
            out[row, 1] = _quantile(x, n, 0.5, half, half)


def run(x: np.ndarray, want_iqr: bool, want_mad: bool) -> np.ndarray:
    """(..., 2): the IQR and the MAD of finite rows, or 0 for one that is not wanted."""
    n, pair = x.shape[-1], 2 * VECTOR_BYTES // x.itemsize
    rows = np.require(x, requirements=["C", "W"]).reshape(-1, n)
    out = np.zeros((len(rows), 2), x.dtype)
    padded = aligned_zeros(-(-n // pair) * pair, x.dtype)
    padded[n:] = np.inf
    few = np.empty(min(n, 255, max(7, int(n**0.5) // 2)), x.dtype)  # sorted for a first guess
    _spreads(rows, want_iqr, want_mad, padded, few, out)
    return out.reshape(*x.shape[:-1], 2)
