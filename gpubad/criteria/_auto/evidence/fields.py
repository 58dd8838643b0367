"""Whether what a channel has beyond its neighbours' median shows on them too, as a field does."""

from typing import NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import off_diagonal
from gpubad._numerics.moments import ratio
from gpubad._spatial.neighbors import nearest
from gpubad.criteria._auto.evidence.bands import Band, Bands
from gpubad.criteria._auto.evidence.covariance import NO_FIELD, STANDS_OUT, calmed
from gpubad.criteria._auto.evidence.peers import Peers, peers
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

    def power_left(self, be: Backend, bands: Bands, spectrum: Array) -> Array:
        """In each of its bands."""
        sizes = []
        for band, columns in enumerate(bands.columns[: Band.HIGH]):
            if columns.start == columns.stop:
                sizes.append(be.xp.zeros_like(spectrum[..., 0]))
                continue
            own = spectrum[..., columns]
            rest = own - be.weighted_rows(own, self.index, self.weights[:, :, band, :])
            sizes.append(be.vecdot(rest, rest))
        return be.xp.stack(sizes, axis=-1)


@formula
def echo(be: Backend, own: Array, shared: Array, theirs: Array) -> Array:
    """From the sums of the residual squared, of it times the surround, and of that squared."""
    return ratio(be, shared, be.xp.sqrt(own) * be.xp.sqrt(theirs + _FAINTEST_FIELD**2 * own))


def beside_the_median(be: Backend, near: Peers, x: Array, predicted: Array) -> list[Array]:
    """The three products that, summed, make an `echo`. The first is the residual's power."""
    left, surround = x - predicted, predicted - near.around(be, x)
    return [left * left, left * surround, surround * surround]


@formula
def _in_bands(be: Backend, near: Peers, bands: Bands, x: Array) -> list[Array]:
    return [bands.sums(be, own) for own in beside_the_median(be, near, x, near.predict(be, x))]


@formula
def _over_the_windows(be: Backend, products: list[Array]) -> tuple[Array, Array]:
    sums = [be.xp.sum(own, axis=2) for own in products]
    return sums[0], echo(be, *sums)


def regression(context: Context) -> Regression | None:
    """Each channel from its witnesses, by the covariance in the sample. None for short data."""
    be, xp = context.backend, context.xp
    near, whom, bands = context.shared(peers), context.shared(trust), context.shared(sample).bands
    if whom.calm is None:
        return None
    items, channels, _ = context.shape
    among, calm, of_all = whom.calm
    if be.may_have(lambda: among != near.trusted):
        calm = calmed(context, near.trusted)
    power, echoes = _over_the_windows(be, _in_bands(be, near, bands, calm))
    # Channels that fail together, or share a fault through a bridge, must not explain it away.
    expected = near.expected(be, power, near.usual(be, power))
    suspect = (power > STANDS_OUT**2 * expected) & (xp.abs(echoes) < NO_FIELD)
    witnesses = context.usable & ~xp.any(suspect, axis=-1)
    index, filled = nearest(be, whom.distance, _WITNESSES, witnesses)
    own = xp.broadcast_to(be.arange(channels)[:, None], (items, channels, 1))
    rows, count = xp.concat([index, own], axis=-1), index.shape[-1]
    pairs = xp.reshape(rows[..., None] * channels + rows[..., None, :], (items, -1))
    flat = xp.reshape(of_all, (items, Band.HIGH.value, -1))
    covariance = be.take_along(
        flat, xp.broadcast_to(pairs[:, None, :], (*flat.shape[:2], pairs.shape[1]))
    )
    covariance = xp.reshape(covariance, (*flat.shape[:2], channels, count + 1, count + 1))
    # Against the witnesses' mean, so that no reference matters.
    used = be.real(filled)[:, :, None, :]
    mean, covariance = (
        ratio(be, used, xp.sum(used, axis=-1, keepdims=True)),
        xp.moveaxis(covariance, 1, 2),
    )
    for _ in range(2):
        covariance = xp.matrix_transpose(_less_the_mean(be, covariance, mean))
    fitted = be.solve(*_normal_equations(be, covariance, used))[..., 0]
    return Regression(index, fitted + mean * (1 - xp.sum(fitted, axis=-1, keepdims=True)))


@formula
def _less_the_mean(be: Backend, covariance: Array, mean: Array) -> Array:
    return covariance - be.vecdot(covariance[..., :-1], mean[..., None, :])[..., None]


@formula
def _normal_equations(be: Backend, covariance: Array, used: Array) -> tuple[Array, Array]:
    """The channel itself is the last row of `covariance`."""
    xp, count = be.xp, used.shape[-1]
    among = covariance[..., :-1, :-1] * used[..., None] * used[..., None, :]
    identity = be.real(~off_diagonal(be, count))
    scale = xp.sum(among * identity, axis=(-2, -1))[..., None] / count + be.eps
    own = covariance[..., -1, :-1] * used / scale
    return among / scale[..., None] + _RIDGE * identity, own[..., None]
