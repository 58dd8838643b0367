"""Batched Pearson correlations. A constant row correlates 0 with everything."""

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import centred, ratio


def diagonal(be: Backend, matrix: Array) -> Array:
    size = matrix.shape[-1]
    return be.xp.reshape(matrix, (*matrix.shape[:-2], size * size))[..., :: size + 1]


def off_diagonal(be: Backend, size: int) -> Array:
    index = be.arange(size)
    return index[:, None] != index


def pairs_of(be: Backend, among: Array) -> Array:
    """(..., n, n): two different ones of the mask `among`."""
    return among[..., None] & among[..., None, :] & off_diagonal(be, among.shape[-1])


def correlation_of(be: Backend, covariance: Array) -> Array:
    return scaled_by(be, covariance, inverse_sizes(be, diagonal(be, covariance)))


@formula
def inverse_sizes(be: Backend, variance: Array) -> Array:
    xp = be.xp
    return xp.where(variance > 0, 1.0 / xp.sqrt(xp.clip(variance, min=1e-36)), 0.0)


@formula
def scaled_by(be: Backend, matrix: Array, factors: Array) -> Array:
    """Its rows and its columns."""
    return matrix * factors[..., :, None] * factors[..., None, :]


def correlation_matrix(be: Backend, x: Array) -> Array:
    return correlation_of(be, be.gram(centred(be, x)))


@formula
def row_correlation(be: Backend, a: Array, b: Array, *, centre: bool = True) -> Array:
    """The correlation of each row of `a` with the same row of `b`."""
    if centre:
        a, b = centred(be, a), centred(be, b)
    norms = be.xp.sqrt(be.vecdot(a, a)) * be.xp.sqrt(be.vecdot(b, b))
    return ratio(be, be.vecdot(a, b), norms)


def difference_variance(be: Backend, covariance: Array, variance: Array) -> Array:
    """The variance of each pair's difference: the electrical distance, free of the reference."""
    return be.xp.clip(variance[..., :, None] + variance[..., None, :] - 2 * covariance, min=0.0)


@formula
def _joined(be: Backend, paths: Array) -> Array:
    """1 where there is a path, and on the diagonal."""
    return be.real((be.real(paths) > 0) | ~off_diagonal(be, paths.shape[-1]))


def reachable(be: Backend, links: Array, doublings: int) -> Array:
    """For symmetric links (..., n, n), the pairs that a path of up to ``2**doublings`` joins."""
    reach = _joined(be, links)
    for _ in range(doublings if be.may_have(links) else 0):
        reach = _joined(be, be.gram(reach))
        if be.on_host and not be.may_have(
            _goes_further(be, be.xp.reshape(reach, (-1, *reach.shape[-2:])))
        ):
            break
    return reach > 0


@formula
def _goes_further(be: Backend, reach: Array) -> Array:
    """Once no path leads further, each node reaches just what the first that it reaches does."""
    return be.xp.any(reach != be.take_rows(reach, first_linked(be, reach > 0)), axis=-1)


@formula
def first_linked(be: Backend, links: Array) -> Array:
    """For links (..., n, n), the lowest index among each node and those that it is linked to."""
    xp = be.xp
    own = xp.astype(be.arange(links.shape[-1]), xp.int32)
    return xp.astype(xp.min(xp.where(links, own, own[:, None]), axis=-1), xp.int64)


def connected_groups(be: Backend, links: Array) -> Array:
    """For symmetric links (..., n, n), the lowest index that each node is connected to."""
    return first_linked(be, reachable(be, links, (links.shape[-1] - 1).bit_length()))
