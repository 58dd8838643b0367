"""Lays arrays out, so that sections make a batch and a kernel fills its vectors with windows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpubad._backend import Array, Backend
from gpubad._numerics.shapes import lie_by_windows


def by_windows(
    be: Backend, make: Callable[..., Array], x: Array, *more: Any, rows: int = 0
) -> Array:
    """What the formula `make` makes of `x` (items, channels, windows, n), in the same shape, or
    with so many `rows` for the channels."""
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


def side_by_side(be: Backend, x: Array, layout: np.ndarray) -> Array:
    """The sections of the third axis that the rows of `layout` number, as further items."""
    xp, (items, channels, count, *rest) = be.xp, x.shape
    if count == layout.size:  # a view, unless there are several of both
        each = xp.moveaxis(xp.reshape(x, (items, channels, *layout.shape, *rest)), 2, 0)
        return xp.reshape(each, (-1, *each.shape[2:]))
    return xp.concat([x[:, :, a : b + 1, ...] for a, b in layout[:, [0, -1]].tolist()], axis=0)


def by_sections(be: Backend, x: Array, count: int) -> Array:
    """So many that lie `side_by_side`, as (items, channels, sections, ...)."""
    return be.xp.moveaxis(be.xp.reshape(x, (count, -1, *x.shape[1:])), 0, 2)


def end_to_end(be: Backend, x: Array, kept: np.ndarray) -> Array:
    """From (items, channels, sections, windows, ...), the windows in the mask `kept`."""
    x = be.xp.reshape(x, (*x.shape[:2], -1, *x.shape[4:]))
    return x if kept.all() else be.xp.take(x, be.asarray(np.flatnonzero(kept)), axis=2)
