"""Solves many small systems side by side, where LAPACK would take them one by one."""

from functools import reduce
from operator import add

from gpubad._backend import Array, Backend


def solve_small(be: Backend, matrices: Array, column: Array) -> Array:
    """For positive definite `matrices` (..., n, n), which need no pivoting. It may be part of a
    formula."""
    xp, pivot = be.xp, matrices[..., 0, :1]
    first = column[..., :1] / pivot
    if column.shape[-1] == 1:
        return first
    row, below = matrices[..., 0, 1:] / pivot, matrices[..., 1:, 0]
    left = matrices[..., 1:, 1:] - below[..., None] * row[..., None, :]
    rest = solve_small(be, left, column[..., 1:] - below * first)
    # Summed by hand, since a kernel would loop over a last axis.
    known = reduce(add, xp.unstack(row * rest, axis=-1))
    return xp.concat([first - known[..., None], rest], axis=-1)
