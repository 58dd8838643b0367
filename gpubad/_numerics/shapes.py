"""What the plain samples of a window show: its extremes, how much it moves, and its spectrum."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula

# The fused transform takes rows of a vector or more, whose length has prime factors up to this.
_SHORTEST_FUSED, _LARGEST_RADIX = 16, 31
# Fewer windows would leave most of a vector empty.
_FEWEST_WINDOWS = 13


def lie_by_windows(be: Backend, windows: int) -> bool:
    """Whether arrays (..., windows, n) had better be transposed in memory, so that a kernel fills
    its vectors with windows."""
    return windows >= _FEWEST_WINDOWS and be.on_host and be.fuses()


@formula
def window_shapes(be: Backend, x: Array, parts: int) -> Array:
    """For each row, its top and bottom, the samples equal to each, and then the mean squared step
    in each of `parts` equal stretches. The last stretch also takes the samples that are left over.

    A row with NaN or infinity gives zeros.
    """
    xp = be.xp
    top, bottom = xp.max(x, axis=-1, keepdims=True), xp.min(x, axis=-1, keepdims=True)
    steps = x[..., 1:] - x[..., :-1]
    length = steps.shape[-1] // parts
    stretches, last = be.frames(steps, length, length), steps[..., (parts - 1) * length :]
    shapes = [top, bottom, be.count(x == top)[..., None], be.count(x == bottom)[..., None]]
    if parts > 1:
        shapes.append(be.vecdot(stretches, stretches)[..., : parts - 1] / length)
    shapes.append(be.vecdot(last, last)[..., None] / last.shape[-1])
    return xp.where(xp.isfinite(top - bottom), xp.concat(shapes, axis=-1), 0.0)


@formula
def thinned(be: Backend, x: Array, factor: int) -> Array:
    """The mean of every `factor` samples."""
    if factor == 1:
        return x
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


class Uncentred(NamedTuple):
    """Samples as their source has them, and what brings them to working units."""

    samples: Array
    offset: Array
    scale: Array

    @formula
    def centred(self, be: Backend) -> Array:
        return be.real((self.samples - self.offset) * self.scale)


def fuses_spectra(be: Backend, length: int) -> bool:
    """Whether `shapes_and_spectra` needs no copy of rows of that length."""
    return length >= _SHORTEST_FUSED and _has_small_factors(length) and be.fuses("spectra")


def shapes_and_spectra(
    be: Backend, x: Uncentred, parts: int, taper: np.ndarray, width: int, step: int
) -> tuple[Array, ...]:
    """`window_shapes` and then `window_spectra`. A kernel reads the samples once for both."""

    def portable(samples: Array, offset: Array, scale: Array, parts: int, *rest: Any) -> Any:
        own = Uncentred(samples, offset, scale).centred(be)
        return window_shapes(be, own, parts), *_window_spectra(be, own, *rest[:-1])

    def probe(noise: Callable[..., Array]) -> tuple[Any, ...]:
        # With little offset, on which the portable path would lose digits.
        each = noise(3, 7, n), noise(3, 7, 1) / 32, 1 + noise(3, 7, 1) / 8
        if x.samples.dtype.kind == "i":
            return (256 * each[0]).astype(x.samples.dtype), each[1], each[2] / 256, *args
        return *(own.astype(x.samples.dtype) for own in each), *args

    *_, windows, n = x.samples.shape
    args = (parts, be.constant(taper), width, step, lie_by_windows(be, windows))
    if not fuses_spectra(be, n):
        return tuple(portable(*x, *args))
    variant = (x.samples.dtype, n, parts, *args[2:])
    return tuple(be.fused("spectra", portable, (*x, *args), probe, variant))


def window_spectra(
    be: Backend, x: Array, taper: np.ndarray, width: int, step: int
) -> tuple[Array, ...]:
    """Of each row less its fitted line: the first `width` tapered Fourier coefficients, real and
    imaginary by turns; the mean of every `step` samples; the amplitude of the other coefficients.
    And that line's mean and rise."""
    if be.on_host and be.fuses():  # where the shapes cost next to nothing
        return shapes_and_spectra(be, as_it_is(be, x), 1, taper, width, step)[1:]
    return _window_spectra(be, x, be.constant(taper), width, step)


def as_it_is(be: Backend, x: Array) -> Uncentred:
    return Uncentred(x, be.full((1,), 0.0), be.full((1,), 1.0))


@lru_cache(maxsize=16)
def _has_small_factors(n: int) -> bool:
    for factor in range(2, _LARGEST_RADIX + 1):
        while n % factor == 0:
            n //= factor
    return n == 1


def _window_spectra(
    be: Backend, x: Array, taper: Array, width: int, step: int
) -> tuple[Array, Array, Array, Array]:
    fit, line = _line(x.shape[-1])
    trend = be.project(x, fit)
    rest = x - be.project(trend, line)
    whole = be.interleaved(be.rfft(rest * taper))
    beyond = be.xp.sqrt(be.vecdot(whole[..., width:], whole[..., width:]))
    return whole[..., :width], thinned(be, rest, step), beyond, trend
