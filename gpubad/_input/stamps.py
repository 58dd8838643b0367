"""Finds the gaps in a stream whose samples carry timestamps, which may jitter."""

import itertools

import numpy as np

# A gap lacks at least this many samples, and is this many times as long as the usual jitter.
_FEWEST_LOST, _OVER_JITTER = 0.75, 4.0
_USUAL_JITTER = 0.99  # quantile
# Samples that were only held up have caught up within this time.
_CATCHING_UP_SECONDS = 2.0


def run_starts(stamps: np.ndarray, sfreq: float, shortest: float = 0.0) -> np.ndarray:
    """The first sample, and each that follows a gap or a reset of the clock."""
    lag = stamps - np.arange(len(stamps)) / sfreq
    jumps = np.abs(np.diff(lag))
    if not len(jumps) or not np.isfinite(jumps).all():
        return np.zeros(1, np.int64)
    least = max(shortest, _FEWEST_LOST / sfreq, _OVER_JITTER * np.quantile(jumps, _USUAL_JITTER))
    reach, starts = max(1, round(_CATCHING_UP_SECONDS * sfreq)), [0]
    for at in (np.flatnonzero(jumps > least) + 1).tolist():
        before, after = lag[max(starts[-1], at - reach) : at], lag[at : at + reach]
        # Delay only ever adds to the lag, so its least value is the true one.
        lost = after.min() - before.min()
        if lost > least if lag[at] > lag[at - 1] else after.max() < before.min() - least:
            starts.append(at)
    return np.array(starts)


def without_jitter(stamps: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """A straight line through each run, as Lab Streaming Layer's own tools draw it."""
    even = np.array(stamps, float)
    for first, last in itertools.pairwise([*starts.tolist(), len(stamps)]):
        steps, own = np.arange(last - first) - (last - first - 1) / 2, even[first:last]
        middle = own.mean()
        own[:] = middle + steps * (steps @ (own - middle)) / max(steps @ steps, 1e-9)
    return even


def run_times(stamps: np.ndarray, starts: np.ndarray, sfreq: float) -> np.ndarray:
    """When each run begins on a clock of `sfreq` samples a second that runs on through gaps."""
    gaps = np.maximum(stamps[starts[1:]] - stamps[starts[1:] - 1] - 1 / sfreq, 0)
    return np.asarray(starts / sfreq + np.r_[0, np.cumsum(gaps)])
