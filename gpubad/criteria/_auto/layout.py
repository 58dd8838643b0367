"""Lays arrays out so that a kernel fills its vectors with windows. No value or shape changes."""

from collections.abc import Callable
from typing import Any

from gpubad._backend import Array, Backend, formula

# Fewer windows would leave most of a vector empty.
_FEWEST_WINDOWS = 13


def by_windows(be: Backend, make: Callable[..., Array], x: Array, *more: Any) -> Array:
    """What the formula `make` makes of `x` (items, channels, windows, n), in the same shape."""
    if not _turns(be, x):
        return make(be, x, *more)
    items, channels, windows, width = x.shape
    turned = be.empty_as(x, (items, channels, width, windows))
    return make(be, x, *more, out=be.xp.matrix_transpose(turned))


@formula
def unchanged(be: Backend, x: Array) -> Array:
    return x


def as_rows(be: Backend, x: Array) -> Array:
    """What `by_windows` made, or some of its columns, with one row for each channel."""
    return be.xp.reshape(be.xp.matrix_transpose(x) if _turns(be, x) else x, (*x.shape[:2], -1))


def _turns(be: Backend, x: Array) -> bool:
    return x.shape[2] >= _FEWEST_WINDOWS and be.on_host and be.fuses()


def planes(be: Backend, x: Array, axes: int = 1) -> Array:
    """For a formula to return: with the short last axes first."""
    return be.xp.permute_dims(x, (*range(x.ndim - axes, x.ndim), *range(x.ndim - axes)))


def from_planes(be: Backend, x: Array, axes: int = 1) -> Array:
    return be.xp.permute_dims(x, (*range(axes, x.ndim), *range(axes)))
