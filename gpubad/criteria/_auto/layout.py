"""Lays arrays out so that a kernel fills its vectors with windows. No value or shape changes."""

from collections.abc import Callable
from typing import Any

from gpubad._backend import Array, Backend
from gpubad._numerics.shapes import lie_by_windows


def by_windows(
    be: Backend, make: Callable[..., Array], x: Array, *more: Any, rows: int = 0
) -> Array:
    """What the formula `make` makes of `x` (items, channels, windows, n), in the same shape."""
    if not lie_by_windows(be, x.shape[2]):
        return make(be, x, *more)
    items, channels, windows, width = x.shape
    turned = be.empty_as(x, (items, rows or channels, width, windows))
    return make(be, x, *more, out=be.xp.matrix_transpose(turned))


def as_rows(be: Backend, x: Array) -> Array:
    """What `by_windows` made, or some of its columns, with one row for each channel."""
    turned = be.xp.matrix_transpose(x) if lie_by_windows(be, x.shape[2]) else x
    return be.xp.reshape(turned, (*x.shape[:2], -1))


def planes(be: Backend, x: Array, axes: int = 1) -> Array:
    """For a formula to return: with the short last axes first."""
    return be.xp.permute_dims(x, (*range(x.ndim - axes, x.ndim), *range(x.ndim - axes)))


def from_planes(be: Backend, x: Array, axes: int = 1) -> Array:
    return be.xp.permute_dims(x, (*range(axes, x.ndim), *range(axes)))
