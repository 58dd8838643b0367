"""Batched Pearson correlations. A constant row correlates 0 with everything."""

from gpubad._backend import Array, Backend
from gpubad._numerics.moments import centred, ratio


def gram(be: Backend, x: Array) -> Array:
    """All products of rows: (..., rows, n) to (..., rows, rows)."""
    return be.matmul(x, be.xp.matrix_transpose(x))


def diagonal(be: Backend, matrix: Array) -> Array:
    size = matrix.shape[-1]
    return be.xp.reshape(matrix, (*matrix.shape[:-2], size * size))[..., :: size + 1]


def off_diagonal(be: Backend, size: int) -> Array:
    index = be.arange(size)
    return index[:, None] != index


def correlation_of(be: Backend, covariance: Array) -> Array:
    xp = be.xp
    variance = diagonal(be, covariance)
    inverse = xp.where(variance > 0, 1.0 / xp.sqrt(xp.clip(variance, min=1e-36)), 0.0)
    return covariance * inverse[..., :, None] * inverse[..., None, :]


def correlation_matrix(be: Backend, x: Array) -> Array:
    return correlation_of(be, gram(be, centred(be, x)))


def row_correlation(be: Backend, a: Array, b: Array, *, centre: bool = True) -> Array:
    """The correlation of each row of `a` with the same row of `b`."""
    if centre:
        a, b = centred(be, a), centred(be, b)
    norms = be.xp.sqrt(be.vecdot(a, a)) * be.xp.sqrt(be.vecdot(b, b))
    return ratio(be, be.vecdot(a, b), norms)


def difference_variance(be: Backend, covariance: Array) -> Array:
    """The variance of each pair's difference: the electrical distance, free of the reference."""
    variance = diagonal(be, covariance)
    return be.xp.clip(variance[..., :, None] + variance[..., None, :] - 2 * covariance, min=0.0)


def reachable(be: Backend, links: Array, doublings: int) -> Array:
    """For symmetric links (..., n, n), the pairs that a path of up to ``2**doublings`` joins."""
    reach = links | ~off_diagonal(be, links.shape[-1])
    for _ in range(doublings if be.may_have(links) else 0):
        previous, reach = reach, gram(be, be.real(reach)) > 0
        if be.on_host and not be.may_have(reach != previous):
            break
    return reach


def connected_groups(be: Backend, links: Array) -> Array:
    """For symmetric links (..., n, n), the lowest index that each node is connected to."""
    size = links.shape[-1]
    reach = reachable(be, links, size.bit_length())
    return be.xp.min(be.xp.where(reach, be.arange(size), size), axis=-1)
