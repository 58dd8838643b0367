"""Whole-recording statistics of the unfiltered signal, which `basic` and `tiered` share."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.correlation import correlation_of, gram
from gpubad._numerics.moments import peak_to_peak, sd
from gpubad._numerics.windows import Windows
from gpubad.criteria._protocol import Context

_CHUNK = 2048


class Moments(NamedTuple):
    mean: Array
    sd: Array
    peak_to_peak: Array


def raw_moments(context: Context) -> Moments:
    be, xp = context.backend, context.xp

    def measure(x: Array) -> tuple[Array, ...]:
        return xp.mean(x, axis=-1), sd(be, x), peak_to_peak(be, x)

    return Moments(*context.map_channels(measure, "raw"))


def raw_correlations(context: Context) -> Array:
    """(items, channels, channels)"""
    be, xp = context.backend, context.xp
    mean = context.shared(raw_moments).mean[..., None]

    def products(x: Array) -> Array:
        return gram(be, xp.reshape(x, (*x.shape[:2], -1)) - mean)

    whole, rest = divmod(context.shape[2], _CHUNK)
    parts = [Windows.consecutive(whole, _CHUNK)] if whole else []
    parts += [Windows(np.array([whole * _CHUNK]), rest)] if rest else []
    return correlation_of(
        be, sum(context.map_windows(products, w, "raw", total=True) for w in parts)
    )
