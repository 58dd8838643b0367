"""Leaves channels out of a montage's inverted system, by solving for their block alone."""

from typing import NamedTuple

from gpubad._backend import Array, Backend
from gpubad._numerics.correlation import off_diagonal


class AbsentBlock(NamedTuple):
    """With P the montage's inverse and B an item's absent channels, padded to one size."""

    #: (items, most): B, and then spare rows.
    rows: Array
    #: (items, most, channels): P[B, :], with zeros in the spare rows.
    theirs: Array
    #: (items, most, most): the inverse of P[B, B].
    inverse: Array


def absent_block(be: Backend, whole: Array, absent: Array, ridge: float = 0.0) -> AbsentBlock:
    xp, most = be.xp, be.most(absent)
    rows = be.order(be.real(~absent))[:, :most]
    taken = be.real(be.take_along(absent, rows))[..., None]
    theirs = taken * xp.reshape(xp.take(whole, xp.reshape(rows, (-1,)), axis=0), (*rows.shape, -1))
    block = be.take_along(theirs, xp.broadcast_to(rows[:, None, :], (*rows.shape, most)))
    spare = be.real(~off_diagonal(be, most)) * (1 + ridge - taken)
    return AbsentBlock(rows, theirs, be.inverse(block * xp.matrix_transpose(taken) + spare))
