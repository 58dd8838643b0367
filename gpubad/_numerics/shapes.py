"""What the plain samples of a window show: its extremes, and how much it moves."""

from functools import lru_cache, partial

import numpy as np

from gpubad._backend import Array, Backend
from gpubad._numerics.moments import peak_to_peak
from gpubad._numerics.spectra import project


def window_shapes(be: Backend, x: Array, parts: int) -> Array:
    """For each row, its top and bottom, the samples equal to each, and then the mean squared step
    in each of `parts` equal stretches. The last stretch also takes the samples that are left over.

    A row with NaN or infinity gives zeros.
    """
    portable = partial(_window_shapes, be)
    return be.fused("shapes", portable, (x, parts), lambda noise: (noise(4, 93), 10), None)


def _window_shapes(be: Backend, x: Array, parts: int) -> Array:
    xp = be.xp
    top, bottom = xp.max(x, axis=-1, keepdims=True), xp.min(x, axis=-1, keepdims=True)
    steps = x[..., 1:] - x[..., :-1]
    length = steps.shape[-1] // parts
    stretches, last = be.frames(steps, length, length), steps[..., (parts - 1) * length :]
    shapes = [
        top,
        bottom,
        be.count(x == top)[..., None],
        be.count(x == bottom)[..., None],
        be.vecdot(stretches, stretches)[..., : parts - 1] / length,
        be.vecdot(last, last)[..., None] / last.shape[-1],
    ]
    return xp.where(xp.isfinite(top - bottom), xp.concat(shapes, axis=-1), 0.0)


def thinned(be: Backend, x: Array, factor: int) -> Array:
    """The mean of every `factor` samples."""
    if factor == 1:
        return x
    return be.fused(
        "thinned", _thinned, (x, factor), lambda noise: (noise(3, 37 * factor + 1), factor), factor
    )


def _thinned(x: Array, factor: int) -> Array:
    stop = x.shape[-1] // factor * factor
    total = x[..., 0:stop:factor] + x[..., 1:stop:factor]
    for first in range(2, factor):
        total += x[..., first:stop:factor]
    return total * (1 / factor)


@lru_cache(maxsize=16)
def _line(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns that fit a mean and a rise, and rows that draw them."""
    ramp = np.linspace(-0.5, 0.5, length)
    fit = np.column_stack([np.full(length, 1 / length), ramp / (ramp @ ramp)])
    return fit, np.vstack([np.ones(length), ramp])


def detrended(be: Backend, x: Array) -> tuple[Array, Array]:
    """Each row less its fitted line, and that line's mean and rise."""

    def portable(x: Array, trend: Array) -> Array:
        fit, line = _line(x.shape[-1])
        trend[...] = project(be, x, fit)
        return x - project(be, trend, line)

    trend = be.empty((*x.shape[:-1], 2))
    rest = be.fused(
        "detrend", portable, (x, trend), lambda noise: (noise(3, 93), noise(3, 2)), None
    )
    return rest, trend


def departures(be: Backend, x: Array, predicted: Array, lag: int) -> Array:
    """Of ``rest = x - predicted``: its largest change within `lag` samples, its range, and the sums
    of ``rest * predicted``, ``rest**2`` and ``predicted**2``."""

    def portable(x: Array, predicted: Array, lag: int) -> Array:
        xp, rest = be.xp, x - predicted
        change = rest[..., lag:] - rest[..., :-lag]
        pairs = ((rest, predicted), (rest, rest), (predicted, predicted))
        each = [xp.max(xp.abs(change), axis=-1), peak_to_peak(be, rest)]
        return xp.stack([*each, *(be.vecdot(*pair) for pair in pairs)], axis=-1)

    arguments = (x, predicted, lag)
    return be.fused(
        "departures", portable, arguments, lambda noise: (noise(3, 93), noise(3, 93), 3), None
    )
