"""Whether what a channel has beyond its neighbours' median shows on them too, as a field does."""

from collections.abc import Callable
from typing import NamedTuple

from gpubad._backend import Array
from gpubad._numerics.correlation import off_diagonal
from gpubad._numerics.moments import ratio
from gpubad._spatial.neighbors import nearest
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.covariance import NO_FIELD, STANDS_OUT, calmed
from gpubad.criteria._auto.evidence.peers import peers
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._auto.evidence.trust import trust
from gpubad.criteria._protocol import Context

# What reaches the neighbours at under this share is crosstalk, not a field.
_FAINTEST_FIELD = 0.08
# A field of any shape shows on some of this many nearest channels.
_WITNESSES = 8
# The regression ignores what is under this share of the witnesses' power.
_RIDGE = 0.01


class Regression(NamedTuple):
    #: (items, channels, witnesses)
    index: Array
    #: (items, channels, bands under the high one, witnesses). They sum to one.
    weights: Array

    def power_left(self, context: Context, spectrum: Array) -> Array:
        """In each of its bands."""
        be, xp = context.backend, context.xp
        sizes = []
        for band, columns in enumerate(context.shared(sample).bands.columns[: Band.HIGH]):
            if columns.start == columns.stop:
                sizes.append(xp.zeros_like(spectrum[..., 0]))
                continue
            own = xp.reshape(spectrum[..., columns], (*spectrum.shape[:2], -1))
            predicted = be.matmul(self.weights[:, :, band, None, :], be.take_rows(own, self.index))
            rest = xp.reshape(own - predicted[:, :, 0, :], (*spectrum.shape[:3], -1))
            sizes.append(be.vecdot(rest, rest))
        return xp.stack(sizes, axis=-1)


def echo(context: Context, own: Array, shared: Array, theirs: Array) -> Array:
    """From the sums of the residual squared, of it times the surround, and of that squared."""
    xp = context.xp
    return ratio(context.backend, shared, xp.sqrt(own) * xp.sqrt(theirs + _FAINTEST_FIELD**2 * own))


def beside_the_median(
    context: Context, x: Array, predicted: Array, total: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The power of what the neighbours' median leaves, and its echo; `total` sums products."""
    left, surround = x - predicted, predicted - context.shared(peers).around(context, x)
    power = total(left * left)
    return power, echo(context, power, total(left * surround), total(surround * surround))


def regression(context: Context) -> Regression | None:
    """Each channel from its witnesses, by the covariance in the sample. None for short data."""
    be, xp = context.backend, context.xp
    near, whom, bands = context.shared(peers), context.shared(trust), context.shared(sample).bands
    if whom.covariance is None:
        return None
    items, channels, _ = context.shape
    x = calmed(context, near.trusted)
    power, echoes = beside_the_median(
        context, x, near.predict(context, x), lambda own: bands.sums(be, xp.sum(own, axis=2))
    )
    # Channels that fail together, or share a fault through a bridge, must not explain it away.
    suspect = (power > STANDS_OUT**2 * near.expected(context, power)) & (xp.abs(echoes) < NO_FIELD)
    witnesses = context.usable & ~xp.any(suspect, axis=-1)
    index, filled = nearest(be, whom.distance, _WITNESSES, witnesses)
    own = xp.broadcast_to(be.arange(channels)[:, None], (items, channels, 1))
    rows, count = xp.concat([index, own], axis=-1), index.shape[-1]
    pairs = xp.reshape(rows[..., None] * channels + rows[..., None, :], (items, -1))
    flat = xp.reshape(whom.covariance, (items, Band.HIGH.value, -1))
    covariance = be.take_rows(xp.matrix_transpose(flat), pairs)
    covariance = xp.moveaxis(xp.reshape(covariance, (*rows.shape, count + 1, -1)), -1, 2)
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
