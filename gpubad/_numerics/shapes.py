"""What the plain samples of a window show: its extremes, and how much it moves."""

from gpubad._backend import Array, Backend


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
    stop = x.shape[-1] // factor * factor
    total = x[..., 0:stop:factor] + x[..., 1:stop:factor]
    for first in range(2, factor):
        total += x[..., first:stop:factor]
    return total * (1 / factor)
