"""The channels' covariance in each band, and the groups in it that share a pickup."""

from gpubad._backend import Array
from gpubad._numerics.correlation import diagonal, gram
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._protocol import Context

#: A channel stands out in a band at this many times the usual amplitude.
STANDS_OUT = 2.5
#: A channel has no field of a signal if it carries under this share of it.
NO_FIELD = 0.25


def less_their_mean(context: Context, x: Array, among: Array) -> Array:
    """(items, channels, ...) without the mean of the channels `among`."""
    be, xp = context.backend, context.xp
    shares = ratio(be, be.real(among), be.count(among)[:, None])[:, None, :]
    return x - xp.reshape(be.matmul(shares, xp.reshape(x, (*x.shape[:2], -1))), x[:, :1, ...].shape)


def calmed(context: Context, among: Array) -> Array:
    """The sample's low coefficients less the mean of the channels `among`, with the windows in
    which those are loud turned down."""
    be, xp, some = context.backend, context.xp, context.shared(sample)
    x = less_their_mean(context, some.spectrum[..., : some.bands.low], among)
    power = be.vecdot(x, x)
    louder = xp.matrix_transpose(ratio(be, power, middle(be, power, some.valid)[..., None]))
    loudness = xp.clip(middle(be, louder, among[:, None, :]), min=1.0)[:, None, :]
    return x * xp.where(some.valid, loudness**-0.5, 0.0)[..., None]


def covariances(context: Context, x: Array) -> Array:
    """(items, bands under the high one, channels, channels)"""
    columns = context.shared(sample).bands.columns[: Band.HIGH]
    rows = (context.xp.reshape(x[..., own], (*x.shape[:2], -1)) for own in columns)
    return context.xp.stack([gram(context.backend, own) for own in rows], axis=1)


def sharing_a_pickup(context: Context, covariance: Array, among: Array) -> Array:
    """(items, channels). A field falls off by degrees. What three or more channels carry in full
    and all others hardly at all comes through their cable or connector."""
    be, xp = context.backend, context.xp
    power, others = diagonal(be, covariance), among[:, None, None, :]
    carried = covariance - middle(be, covariance, others)[..., None]
    carried = ratio(be, carried, xp.abs(diagonal(be, carried))[..., None])
    members = (carried > 2 * NO_FIELD) & others
    cliff = xp.all(members | ~others | (xp.abs(carried) < NO_FIELD), axis=-1)
    large = power > STANDS_OUT**2 * middle(be, power, among[:, None, :])[..., None]
    # With most of the cap gone, the slope may lie where nobody is left to show it.
    cliff &= (2 * be.count(among) > context.shape[1])[:, None, None]
    return xp.any((cliff & large & (be.count(members) > 2))[..., None] & members, axis=(1, 2))
