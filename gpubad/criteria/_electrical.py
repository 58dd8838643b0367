"""Electrical distance, the evidence for a gel bridge (Tenke and Kayser 2001)."""

import math

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import diagonal, difference_variance, pairs_of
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
    be = context.backend
    variance = diagonal(be, covariance)
    distance, closest, distinct = _distances(be, covariance, variance, usable, typical)
    usual, power = quantile(be, closest, 0.6, distinct), quantile(be, variance, 0.5, typical)
    return _relative(be, distance, usual, power, distinct)


@formula
def _distances(
    be: Backend, covariance: Array, variance: Array, usable: Array, typical: Array
) -> tuple[Array, Array, Array]:
    """Those of all pairs, each channel's to its closest typical one, and which of those count."""
    xp = be.xp
    distance = xp.where(
        pairs_of(be, usable), difference_variance(be, covariance, variance), math.inf
    )
    closest = xp.min(xp.where(typical[:, None, :], distance, math.inf), axis=-1)
    # Copies say nothing about the usual distance, and round-off must not tell them apart.
    return distance, closest, typical & xp.isfinite(closest) & (closest > 30 * be.eps * variance)


@formula
def _relative(be: Backend, distance: Array, usual: Array, power: Array, distinct: Array) -> Array:
    # With a handful of channels the pair itself would set what is usual.
    usual = be.xp.where(be.count(distinct) < 4, 0.1 * power, usual)
    return be.xp.where(distance < math.inf, ratio(be, distance, usual[:, None, None]), math.inf)
