"""The channels' covariance in each band, and the groups in it that share a pickup."""

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import diagonal
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._protocol import Context

#: A channel stands out in a band at this many times the usual amplitude.
STANDS_OUT = 2.5
#: A channel has no field of a signal if it carries under this share of it.
NO_FIELD = 0.25


@formula
def mean_among(be: Backend, x: Array, among: Array) -> Array:
    """(items, 1, ...) from (items, channels, ...)."""
    weights = be.real(among)[(..., *[None] * (x.ndim - 2))]
    return ratio(be, *(be.xp.sum(own, axis=1, keepdims=True) for own in (weights * x, weights)))


def calmed(context: Context, among: Array) -> Array:
    """The sample's low coefficients less the mean of the channels `among`, with the windows in
    which those are loud turned down."""
    be, xp, some = context.backend, context.xp, context.shared(sample)
    x = some.spectrum[..., : some.bands.low]
    mean = mean_among(be, x, among)
    power = _power_beside(be, x, mean)
    louder = xp.matrix_transpose(ratio(be, power, middle(be, power, some.valid)[..., None]))
    return turned_down(be, x, mean, middle(be, louder, among[:, None, :]), some.valid)


@formula
def _power_beside(be: Backend, x: Array, mean: Array) -> Array:
    return be.vecdot(x - mean, x - mean)


@formula
def turned_down(
    be: Backend, x: Array, level: Array | float, loudness: Array, valid: Array
) -> Array:
    """``x - level``, with the power of each window divided by a `loudness` above 1."""
    factors = be.xp.where(valid, be.xp.clip(loudness, min=1.0)[:, None, :] ** -0.5, 0.0)
    return (x - level) * factors[..., None]


def covariances(context: Context, x: Array) -> Array:
    """(items, bands under the high one, channels, channels)"""
    be, columns = context.backend, context.shared(sample).bands.columns[: Band.HIGH]
    # The last is as wide as the others together, so it is begun first.
    each = be.map(lambda own: be.gram(be.flattened(x[..., own])), columns[::-1])
    return context.xp.stack(list(each)[::-1], axis=1)


def sharing_a_pickup(context: Context, covariance: Array, among: Array) -> Array:
    """(items, channels). A field falls off by degrees. What three or more channels carry in full
    and all others hardly at all comes through their cable or connector."""
    be, power = context.backend, diagonal(context.backend, covariance)
    common, usual = (
        middle(be, covariance, among[:, None, None, :]),
        middle(be, power, among[:, None, :]),
    )
    members, is_pickup = _pickups(be, covariance, power, common, usual, among)
    return context.xp.any(is_pickup[..., None] & members, axis=(1, 2))


@formula
def _pickups(
    be: Backend, covariance: Array, power: Array, common: Array, usual: Array, among: Array
) -> tuple[Array, Array]:
    """Who carries each channel's signal in each band, and whether that is such a pickup."""
    xp, others = be.xp, among[:, None, None, :]
    carried = ratio(be, covariance - common[..., None], xp.abs(power - common)[..., None])
    members = (carried > 2 * NO_FIELD) & others
    cliff = xp.all(members | ~others | (xp.abs(carried) < NO_FIELD), axis=-1)
    # With most of the cap gone, the slope may lie where nobody is left to show it.
    cliff &= (2 * be.count(among) > among.shape[1])[:, None, None]
    return members, cliff & (power > STANDS_OUT**2 * usual[..., None]) & (be.count(members) > 2)
