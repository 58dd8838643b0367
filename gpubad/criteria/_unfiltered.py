"""Whole-recording statistics of the unfiltered signal, which `basic` and `tiered` share."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.correlation import correlation_of
from gpubad._numerics.moments import peak_to_peak, sd
from gpubad._numerics.windows import Windows
from gpubad.criteria._protocol import Context

_CHUNK = 2048


class Moments(NamedTuple):
    #: (items, channels, runs)
    means: Array
    sd: Array
    peak_to_peak: Array


def _runs(context: Context) -> list[list[int]]:
    """Each run has its own mean, so that the step at a join does not count as signal."""
    return [[0, context.shape[2]]] if context.epoched else context.spans.tolist()


def raw_moments(context: Context) -> Moments:
    be, xp = context.backend, context.xp

    def measure(x: Array) -> tuple[Array, ...]:
        runs = [x[..., start:stop] for start, stop in _runs(context)]
        variance = sum(sd(be, run) ** 2 * (run.shape[-1] / x.shape[-1]) for run in runs)
        means = xp.stack([xp.mean(run, axis=-1) for run in runs], axis=-1)
        return (
            means,
            xp.sqrt(variance),
            xp.max(xp.stack([peak_to_peak(be, run) for run in runs]), axis=0),
        )

    return Moments(*context.map_channels(measure, "raw"))


def raw_correlations(context: Context) -> Array:
    """(items, channels, channels)"""
    be, xp = context.backend, context.xp
    means = context.shared(raw_moments).means

    def products(run: int, x: Array) -> Array:
        return be.gram(xp.reshape(x, (*x.shape[:2], -1)) - means[..., run, None])

    total = 0.0
    for run, (start, stop) in enumerate(_runs(context)):
        whole, rest = divmod(stop - start, _CHUNK)
        chunks = Windows(start + np.arange(whole) * _CHUNK, _CHUNK)
        for windows in (chunks, Windows(np.array([stop - rest] * (rest > 0)), rest)):
            if windows:
                total += context.map_windows(partial(products, run), windows, "raw", total=True)
    return correlation_of(be, total)
