"""Whether what a channel has beyond its neighbours' median shows on them too, as a field does."""

from typing import NamedTuple

from gpubad._backend import Array
from gpubad._numerics.correlation import gram, off_diagonal
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad._spatial.neighbors import nearest
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.peers import peers
from gpubad.criteria._auto.evidence.sample import SECTION_WINDOWS, sample
from gpubad.criteria._auto.evidence.trust import trust
from gpubad.criteria._protocol import Context

# What reaches the neighbours at under this share is crosstalk, not a field.
_FAINTEST_FIELD = 0.08
# A field of any shape shows on some of this many nearest channels.
_WITNESSES = 8
# A channel with this many times the expected residual, and under this echo, is no witness: channels
# that fail together, or share a fault through a bridge, would explain each other away.
_SUSPECT, _NO_FIELD = 2.5, 0.25
# The regression ignores what is under this share of the witnesses' power.
_RIDGE = 0.01


class Regression(NamedTuple):
    #: (items, channels, witnesses)
    index: Array
    #: (items, channels, bands under the mid one, witnesses). They sum to one.
    weights: Array

    def power_left(self, context: Context, spectrum: Array) -> Array:
        """In each of its bands."""
        be, xp = context.backend, context.xp
        sizes = []
        for band, columns in enumerate(context.shared(sample).bands.columns[: Band.MID]):
            own = xp.reshape(spectrum[..., columns], (*spectrum.shape[:2], -1))
            predicted = be.matmul(self.weights[:, :, band, None, :], be.take_rows(own, self.index))
            rest = xp.reshape(own - predicted[:, :, 0, :], (*spectrum.shape[:3], -1))
            sizes.append(be.vecdot(rest, rest))
        return xp.stack(sizes, axis=-1)


def echo(context: Context, own: Array, shared: Array, theirs: Array) -> Array:
    """From the sums of the residual squared, of it times the surround, and of that squared."""
    xp = context.xp
    return ratio(context.backend, shared, xp.sqrt(own) * xp.sqrt(theirs + _FAINTEST_FIELD**2 * own))


def regression(context: Context) -> Regression | None:
    """Each channel from its witnesses, by the covariance in the sample. None for short data."""
    be, xp = context.backend, context.xp
    near, some = context.shared(peers), context.shared(sample)
    items, channels, windows, _ = some.spectrum.shape
    if windows < SECTION_WINDOWS:
        return None
    x = near.local(context, some.spectrum[..., : some.bands.columns[Band.BETA].stop])
    power = be.vecdot(x, x)
    loudness = near.usual(context, ratio(be, power, middle(be, power, some.valid)[..., None]))
    x = x * xp.where(some.valid, xp.clip(loudness, min=1.0) ** -0.5, 0.0)[..., None]
    predicted = near.predict(context, x)
    left, surround = x - predicted, predicted - near.around(context, x)
    sums = [
        some.bands.sums(be, xp.sum(a * b, axis=2))[..., : Band.MID]
        for a, b in ((left, left), (left, surround), (surround, surround))
    ]
    suspect = sums[0] > _SUSPECT**2 * near.expected(context, sums[0])
    suspect = xp.any(suspect & (xp.abs(echo(context, *sums)) < _NO_FIELD), axis=-1)
    index, filled = nearest(
        be, context.shared(trust).distance, _WITNESSES, ~suspect & context.usable
    )
    count = index.shape[-1]
    rows = xp.concat(
        [index, xp.broadcast_to(be.arange(channels)[:, None], (items, channels, 1))], axis=-1
    )
    pairs = xp.reshape(rows[..., None] * channels + rows[..., None, :], (items, -1))
    covariance = xp.stack(
        [
            be.take_along(
                xp.reshape(gram(be, xp.reshape(x[..., own], (items, channels, -1))), (items, -1)),
                pairs,
            )
            for own in some.bands.columns[: Band.MID]
        ],
        axis=-1,
    )
    covariance = xp.moveaxis(
        xp.reshape(covariance, (items, channels, count + 1, count + 1, -1)), -1, 2
    )
    # Against the witnesses' mean, so that no reference matters.
    mean = ratio(be, be.real(filled), be.count(filled)[..., None])[:, :, None, :]
    for _ in range(2):
        covariance = covariance - be.vecdot(covariance[..., :count], mean[..., None, :])[..., None]
        covariance = xp.matrix_transpose(covariance)
    used = be.real(filled)[:, :, None, :]
    among = covariance[..., :count, :count] * used[..., None] * used[..., None, :]
    identity = be.real(~off_diagonal(be, count))
    scale = xp.sum(among * identity, axis=(-2, -1))[..., None] / count + be.eps
    inverse = be.inverse(among / scale[..., None] + _RIDGE * identity)
    fitted = be.vecdot(inverse, (covariance[..., count, :count] * used / scale)[..., None, :])
    return Regression(index, fitted + mean * (1 - xp.sum(fitted, axis=-1, keepdims=True)))
