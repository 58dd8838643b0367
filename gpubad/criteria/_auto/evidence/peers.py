"""Each channel's nearest trusted neighbours, and the prediction from the whole trusted head.

Both predictions move with the reference exactly as the channel does, so what they leave, the
residual, is the same under every reference. The median of the neighbours withstands a neighbour
that fails for a moment. The whole head predicts more closely.
"""

from typing import Any, NamedTuple

from gpubad._backend import Array
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle, midmean
from gpubad._spatial.kriging import Kriging, kriging, precision
from gpubad._spatial.neighbors import nearest
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.covariance import less_their_mean
from gpubad.criteria._auto.evidence.places import FEWEST_PLACED
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._auto.evidence.trust import neighbor_count, placed_channels, trust
from gpubad.criteria._protocol import Context

# Muscle, eyes and alpha raise a region above the rest of the head, but only so far, and a region
# has only this share of the channels.
_REGIONAL, _REGION = 3.0, 0.17
# A channel that is this far astray is not used to predict.
_SUSPECT = 1.85
# Under an average reference, the channels' mean is below this share of their size.
_AVERAGED = 0.15


class Peers(NamedTuple):
    #: (items, channels, k). With too few trusted channels, some appear twice.
    index: Array
    #: The same shape: -1 where a neighbour found from the data has the opposite polarity.
    sign: Array
    #: The same shape: the nearest channels, trusted or not.
    adjacent: Array
    #: (items, channels)
    trusted: Array
    #: How many times farther they are than the nearest electrodes.
    remoteness: Array
    #: (items, channels, channels): the weights of `around`.
    ring: Array
    #: None with too few positions.
    head: Kriging | None = None

    def gather(self, context: Context, x: Array) -> Array:
        """(items, channels, k, ...) from (items, channels, ...)."""
        return context.backend.take_rows(x, self.index)

    def signals(self, context: Context, x: Array) -> Array:
        """The same, each turned to the channel's own polarity."""
        stack = self.gather(context, x)
        if context.backend.may_have(lambda: self.sign < 0):
            stack *= self.sign[(..., *[None] * (x.ndim - 2))]
        return stack

    def median(self, context: Context, stack: Array) -> Array:
        items, channels, k, *rest = stack.shape
        flat = context.xp.reshape(stack, (items * channels, k, -1))
        return context.xp.reshape(context.backend.median_of(flat), (items, channels, *rest))

    def predict(self, context: Context, x: Array) -> Array:
        be, flat = context.backend, context.xp.reshape(x, (*x.shape[:2], -1))
        return context.xp.reshape(be.median_of_rows(flat, self.index, self.sign), x.shape)

    def nearby(self, context: Context, value: Array) -> Array:
        return self.median(context, self.gather(context, value))

    def usual(self, context: Context, value: Array, average: Any = middle) -> Array:
        """(items, 1, ...): the middle of the trusted channels' values."""
        among = self.trusted[(slice(None), *[None] * (value.ndim - 2), slice(None))]
        return average(context.backend, context.xp.moveaxis(value, 1, -1), among)[:, None, ...]

    def expected(self, context: Context, value: Array, noise: Array | None = None) -> Array:
        """What the whole head and the neighbours lead one to expect of `value`. Where it is
        `noise`, trust hangs on that very value, and so must not decide what is expected."""
        be, xp = context.backend, context.xp
        usual = self.usual(context, value, middle if noise is None else midmean)
        nearby = xp.maximum(self.nearby(context, value), usual)
        # A trusted channel keeps its excuse when a lively neighbour just fails to be trusted.
        adjacent = self.median(context, be.take_rows(value, self.adjacent))
        excused = self.trusted[(..., *[None] * (value.ndim - 2))] & (adjacent > nearby)
        if noise is not None:  # with much of the cap untrusted, it is no longer regional
            sound = xp.clip(2 - share(be, ~self.trusted) / _REGION, min=0.0, max=1.0)
            nearby += xp.clip(adjacent - nearby, min=0.0) * sound[:, None, None, None] * noise
        return xp.minimum(xp.where(excused, adjacent, nearby), _REGIONAL * usual)

    def is_worst(self, context: Context, value: Array) -> Array:
        return value >= context.xp.max(self.gather(context, value), axis=2)

    def around(self, context: Context, x: Array) -> Array:
        """The mean of the trusted channels that lie just beyond the neighbours."""
        return _mixed(context, self.ring, x)

    def unexplained(self, context: Context, spectrum: Array) -> tuple[Array, Array]:
        """In each band under the high one: the size of what the whole head does not predict, and
        the share of its prediction that the channel lacks."""
        be, bands = context.backend, context.shared(sample).bands
        own = spectrum[..., : bands.low]
        if self.head is None:
            standard = missed = own - self.predict(context, own)
        else:
            standard = _mixed(context, self.head.residuals, own)
            missed = standard * self.head.spread[..., None, None]
        predicted = own - missed
        lacking, whole = (bands.sums(be, x * predicted) for x in (missed, predicted))
        size, lost = bands.amplitudes(be, standard), -ratio(be, lacking, whole)
        return size[..., : Band.HIGH], lost[..., : Band.HIGH]


def _mixed(context: Context, weights: Array, x: Array) -> Array:
    flat = context.backend.matmul(weights, context.xp.reshape(x, (*x.shape[:2], -1)))
    return context.xp.reshape(flat, (*flat.shape[:2], *x.shape[2:]))


def astray(context: Context, head_misfit: Array, lost: Array) -> Array:
    """How far a channel is from what the whole head predicts. The brain adds to a place's signal
    and a fault takes it away, so a misfit counts up to twice when the signal is lost."""
    return head_misfit * (1 + context.xp.clip(lost, min=0.0, max=1.0))


def peers(context: Context) -> Peers:
    be, xp = context.backend, context.xp
    whom, some = context.shared(trust), context.shared(sample)
    found = _nearest_trusted(context, whom.trusted)
    if placed_channels(context).sum() < FEWEST_PLACED:
        return found
    whole = be.asarray(precision(context.positions))

    def with_head(found: Peers) -> Peers:
        head = kriging(be, whole, found.trusted & whom.placed)
        residuals = head.residuals * be.real(whom.placed)[..., None]
        if be.may_have(useless := whom.fit.useless[:, None]):  # then the neighbours' mean stands in
            own = be.arange(context.shape[1])
            mean = xp.mean(found.sign[..., None] * be.real(found.index[..., None] == own), axis=2)
            residuals = xp.where(useless[..., None], be.real(own[:, None] == own) - mean, residuals)
        return found._replace(head=Kriging(residuals, xp.where(useless, 1.0, head.spread)))

    found, eeg = with_head(found), slice(Band.THETA, Band.MID)
    size, lost = (
        middle(be, xp.matrix_transpose(x[..., eeg]), some.valid[..., None, :])
        for x in found.unexplained(context, some.spectrum)
    )
    misfit = xp.min(ratio(be, size, found.expected(context, size)), axis=-1)
    misfit = xp.where(whom.trusted, astray(context, misfit, be.row_means(lost)), 0.0)
    # Only the worst of a neighbourhood goes, since it drags the others along.
    worst = (misfit > _SUSPECT) & found.is_worst(context, misfit)
    worst &= be.count(whom.trusted)[:, None] > neighbor_count(context)
    if not be.may_have(worst):
        return found
    return with_head(_nearest_trusted(context, whom.trusted & ~worst))


def _nearest_trusted(context: Context, trusted: Array) -> Peers:
    be, xp = context.backend, context.xp
    whom, k = context.shared(trust), neighbor_count(context)
    near = nearest(be, whom.distance, 3 * k, trusted)
    filled = xp.sum(xp.astype(near.filled, xp.int64), axis=-1, keepdims=True)
    slots = be.arange(min(k, near.index.shape[-1]))
    index = be.take_along(near.index, slots % xp.clip(filled, min=1))
    sign = 1 - 2 * be.real((whom.correlation < 0) & ~whom.placed[..., None])
    last = be.take_along(near.index, xp.clip(filled - 1, min=0))
    ends = xp.concat([index[..., -1:], last], axis=-1)
    inner, outer = xp.unstack(be.take_along(whom.distance, ends)[..., None], axis=2)
    beyond = (whom.distance > inner) & (whom.distance <= outer) & trusted[:, None, :]
    ring = ratio(be, sign * be.real(beyond), be.count(beyond)[..., None])
    adjacent = nearest(be, whom.distance, k).index
    spans = (be.row_means(be.take_along(whom.distance, own)) for own in (index, adjacent))
    remoteness = xp.where(whom.placed, xp.clip(ratio(be, *spans), min=1.0, max=_REGIONAL), 1.0)
    return Peers(index, be.take_along(sign, index), adjacent, trusted, remoteness, ring)


def eeg_size(context: Context) -> Array:
    """(items, 1): the usual size of theta and beta, without what all electrodes share."""
    be, xp = context.backend, context.xp
    near, some = context.shared(peers), context.shared(sample)
    own = some.bands.beside_alpha(be, some.spectrum)
    if context.ch_type not in MEG_TYPES:
        own = less_their_mean(context, own, near.trusted)
    return near.usual(context, middle(be, xp.sqrt(be.vecdot(own, own)), some.valid))


def is_averaged(context: Context) -> Array:
    """(items, 1): the data has an average reference."""
    be, xp, some = context.backend, context.xp, context.shared(sample)
    mean = xp.mean(some.spectrum[..., some.bands.columns[Band.THETA]], axis=1, keepdims=True)
    size = middle(be, xp.sqrt(be.vecdot(mean, mean)), some.valid)
    return size < _AVERAGED * context.shared(eeg_size)
