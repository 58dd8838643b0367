"""Leaves channels out of a montage's inverted system, by solving for their block alone."""

from typing import NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import off_diagonal


class AbsentBlock(NamedTuple):
    """With P the montage's inverse and B an item's absent channels, padded to one size."""

    #: (items, most): B, and then spare rows.
    rows: Array
    #: (items, most, channels): P[B, :], with zeros in the spare rows.
    theirs: Array
    #: (items, most, most): the inverse of P[B, B].
    inverse: Array


def absent_block(be: Backend, whole: Array, absent: Array) -> AbsentBlock:
    xp = be.xp
    rows = be.order(be.real(~absent))[:, : be.most(absent)]
    taken = be.real(be.take_along(absent, rows))[..., None]
    theirs = taken * xp.reshape(xp.take(whole, xp.reshape(rows, (-1,)), axis=0), (*rows.shape, -1))
    return AbsentBlock(rows, theirs, be.inverse(_block(be, theirs, taken, rows)))


@formula
def _block(be: Backend, theirs: Array, taken: Array, rows: Array) -> Array:
    xp, most = be.xp, rows.shape[-1]
    block = be.take_along(theirs, xp.broadcast_to(rows[:, None, :], (*rows.shape, most)))
    spare = be.real(~off_diagonal(be, most)) * (1 - taken)
    return block * xp.matrix_transpose(taken) + spare
