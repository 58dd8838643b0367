"""Electrical distance, the evidence for a gel bridge (Tenke and Kayser 2001)."""

import math

from gpubad._backend import Array
from gpubad._numerics.correlation import diagonal, difference_variance, off_diagonal
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import quantile
from gpubad.criteria._protocol import CannotRun, Context

#: In the PhysioNet recordings, bridges lie under 0.01 and the closest honest pair near 0.04.
BRIDGE_DISTANCE = 0.02


def need_electrodes(context: Context) -> None:
    if context.ch_type in ("mag", "grad"):
        raise CannotRun("applies to electrodes, not to MEG sensors")


def relative_distances(context: Context, covariance: Array, usable: Array, typical: Array) -> Array:
    """The variance of each pair's difference, as a share of the usual one to a nearest channel.

    Pairs with an unusable channel, and a channel with itself, are infinitely far apart. The
    `typical` channels set what is usual.
    """
    be, xp = context.backend, context.xp
    pairs = usable[:, :, None] & usable[:, None, :] & off_diagonal(be, context.shape[1])
    distance = xp.where(pairs, difference_variance(be, covariance), math.inf)
    closest = xp.min(xp.where(typical[:, None, :], distance, math.inf), axis=-1)
    variance = diagonal(be, covariance)
    # Copies say nothing about the usual distance, and round-off must not tell them apart.
    distinct = typical & xp.isfinite(closest) & (closest > 30 * be.eps * variance)
    usual = quantile(be, closest, 0.6, distinct)
    # With a handful of channels the pair itself would set what is usual.
    few = be.count(distinct) < 4
    usual = xp.where(few, 0.1 * quantile(be, variance, 0.5, typical), usual)
    return xp.where(pairs, ratio(be, distance, usual[:, None, None]), math.inf)
