"""FieldTrip's per-trial metrics: reduced on the device, and put in the data's units on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._engine.context import GroupContext
from gpubad._numerics.windows import Windows
from gpubad._spatial.neighbors import Neighbors
from gpubad._trials import statistics


class _Summary(NamedTuple):
    """(channels, trials), with each channel's `offset` still off the mean and the extremes."""

    present: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    kurtosis: np.ndarray
    offset: np.ndarray

    @property
    def var(self) -> np.ndarray:
        return np.asarray(np.where(self.present > 1, self.squares / (self.present - 1), np.nan))

    def standardised(self, values: np.ndarray) -> np.ndarray:
        """In units of each channel's SD over all its trials; 0 for a constant channel."""
        total = self.present.sum(axis=1, keepdims=True)
        mean = (self.mean * self.present).sum(axis=1, keepdims=True) / total
        squares = (self.squares + self.present * (self.mean - mean) ** 2).sum(axis=1, keepdims=True)
        return np.asarray(np.where(squares > 0, (values - mean) / np.sqrt(squares / total), 0.0))


_FROM_SUMMARY: dict[str, Callable[[_Summary], np.ndarray]] = {
    "var": lambda s: s.var,
    "std": lambda s: np.sqrt(s.var),
    "db": lambda s: 10 * np.log10(s.var),
    "1/var": lambda s: 1 / s.var,
    "max": lambda s: s.highest + s.offset,
    "min": lambda s: s.lowest + s.offset,
    "maxabs": lambda s: np.maximum(s.highest + s.offset, -(s.lowest + s.offset)),
    "range": lambda s: s.highest - s.lowest,
    "kurtosis": lambda s: s.kurtosis,
    "zvalue": lambda s: s.standardised(s.mean),
    "maxzvalue": lambda s: s.standardised(s.highest),
}
PAIR_METRICS = ("neighbcorr", "neighbstdratio")
NEIGHBOR_METRICS = ("neighbexpvar", *PAIR_METRICS)
METRICS = (*_FROM_SUMMARY, "mad", *NEIGHBOR_METRICS)
BAD_BELOW = ("min", "neighbexpvar", "neighbcorr")


def measure_trials(
    context: GroupContext, bounds: np.ndarray, metric: str, neighbors: Neighbors | None
) -> tuple[np.ndarray, np.ndarray]:
    """The metric for trials with sample ranges `bounds`, and the channels that are broken.

    The values are (channels, trials), or (channels, trials, k) for a metric of pairs, and NaN
    where there is nothing to measure. A broken channel holds an infinity, or only NaN.
    """
    be, xp = context.backend, context.xp
    lengths = bounds[:, 1] - bounds[:, 0]
    windows = Windows(bounds[:, 0], int(lengths.max()))
    index, filled = (None, None) if neighbors is None else (be.asarray(a[None]) for a in neighbors)

    def measure(x: Array, length: Array) -> tuple[Array, ...]:
        inside = be.arange(windows.length) < length[..., None]
        present = xp.isfinite(x) & inside
        infinite = xp.any(xp.isinf(x) & inside, axis=-1)
        x = xp.where(present, x, 0.0)
        extra: tuple[Array, ...] = ()
        if metric == "mad":
            extra = (statistics.median_deviation(be, x, present),)
        elif metric == "neighbcorr":
            extra = (statistics.neighbor_correlations(be, x, present, index),)
        elif metric == "neighbexpvar":
            extra = (statistics.explained_variance(be, x, present, index, filled),)
        return infinite, *statistics.summaries(be, x, present), *extra

    reduced = context.map_windows(
        measure, windows, "unchecked", along=[be.asarray(lengths[None, None])]
    )
    infinite, count, mean, squares, lowest, highest, kurtosis, *extra, size, zero = (
        context.first_item(part).astype(float)
        for part in (*reduced, context.samples.size, context.samples.zero)
    )
    summary = _Summary(
        count, mean * size, squares * size**2, lowest * size, highest * size, kurtosis, -zero * size
    )
    if metric in _FROM_SUMMARY:
        values = _FROM_SUMMARY[metric](summary)
    elif metric == "neighbstdratio" and neighbors is not None:
        own = np.sqrt(summary.var)[..., None]
        theirs = np.moveaxis(own[neighbors.index, :, 0], 1, -1)
        values = np.where(own == theirs, 0.0, np.abs(own - theirs) / theirs)
    else:
        values = extra[0] * (size if metric == "mad" else 1.0)
    measured = count > 0
    if metric in PAIR_METRICS and neighbors is not None:
        measured = (
            measured[..., None]
            & np.moveaxis(measured[neighbors.index], 1, -1)
            & neighbors.filled[:, None]
        )
    broken = np.asarray(infinite.any(axis=1) | ~count.any(axis=1))
    return np.where(measured, values, np.nan), broken
