"""Each channel's nearest trusted neighbours, and the prediction from the whole trusted head.

Both predictions move with the reference exactly as the channel does, so what they leave, the
residual, is the same under every reference. The median of the neighbours withstands a neighbour
that fails for a moment. The whole head predicts more closely.
"""

from typing import Any, NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle
from gpubad._spatial.kriging import Kriging, kriging, precision
from gpubad._spatial.neighbors import Neighbors, nearest
from gpubad.criteria._auto.evidence.bands import Band, Bands
from gpubad.criteria._auto.evidence.covariance import mean_among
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
    #: None if it is known that none has.
    sign: Array | None
    #: The same shape: the nearest channels, trusted or not.
    adjacent: Array
    #: (items, channels)
    trusted: Array
    #: How many times farther they are than the nearest electrodes.
    remoteness: Array
    #: (items, channels, 2 k): the trusted channels just beyond them, and the weights of `around`.
    ring: Array
    ring_weights: Array
    #: None with too few positions.
    head: Kriging | None = None

    def gather(self, be: Backend, x: Array) -> Array:
        """(items, channels, k, ...) from (items, channels, ...)."""
        return be.take_rows(x, self.index)

    def signals(self, be: Backend, x: Array) -> Array:
        """The same, each turned to the channel's own polarity."""
        stack = self.gather(be, x)
        if self.sign is not None:
            stack *= self.sign[(..., *[None] * (x.ndim - 2))]
        return stack

    @formula
    def predict(self, be: Backend, x: Array) -> Array:
        return be.median_of(self.signals(be, x), 2)

    @formula
    def nearby(self, be: Backend, value: Array) -> Array:
        return be.median_of(self.gather(be, value), 2)

    def usual(self, be: Backend, value: Array, average: Any = middle) -> Array:
        """(items, 1, ...): the middle of the trusted channels' values."""
        among = self.trusted[(slice(None), *[None] * (value.ndim - 2), slice(None))]
        return average(be, be.xp.moveaxis(value, 1, -1), among)[:, None, ...]

    @formula
    def expected(
        self, be: Backend, value: Array, usual: Array, noise: Array | None = None
    ) -> Array:
        """What the whole head and the neighbours lead one to expect of `value`. Where it is
        `noise`, trust hangs on that very value, and so must not decide what is expected."""
        xp = be.xp
        nearby = xp.maximum(self.nearby(be, value), usual)
        # A trusted channel keeps its excuse when a lively neighbour just fails to be trusted.
        adjacent = be.median_of(be.take_rows(value, self.adjacent), 2)
        excused = self.trusted[(..., *[None] * (value.ndim - 2))] & (adjacent > nearby)
        if noise is not None:  # with much of the cap untrusted, it is no longer regional
            sound = xp.clip(2 - share(be, ~self.trusted) / _REGION, min=0.0, max=1.0)
            nearby += xp.clip(adjacent - nearby, min=0.0) * sound[:, None, None, None] * noise
        return xp.minimum(xp.where(excused, adjacent, nearby), _REGIONAL * usual)

    def excess(self, be: Backend, value: Array) -> Array:
        """As a multiple of what is expected."""
        return ratio(be, value, self.expected(be, value, self.usual(be, value)))

    def is_worst(self, be: Backend, value: Array) -> Array:
        return value >= be.xp.max(self.gather(be, value), axis=2)

    def around(self, be: Backend, x: Array) -> Array:
        """The mean of the trusted channels that lie just beyond the neighbours."""
        return be.weighted_rows(x, self.ring, self.ring_weights)

    def beside_the_head(self, be: Backend, x: Array) -> Array | None:
        """What the whole head does not predict of `x`, in units of its expected size."""
        return None if self.head is None else be.combine(self.head.residuals, x)

    @formula
    def unexplained(
        self, be: Backend, bands: Bands, own: Array, standard: Array | None
    ) -> tuple[Array, Array]:
        """In each band under the high one: the size of `standard`, which is `beside_the_head`,
        and the share of the prediction that the channel lacks."""
        if self.head is None or standard is None:
            standard = missed = own - self.predict(be, own)
        else:
            missed = standard * self.head.spread[..., None, None]
        predicted = own - missed
        lacking, whole = (bands.sums(be, x * predicted) for x in (missed, predicted))
        size, lost = be.xp.sqrt(bands.sums(be, standard * standard)), -ratio(be, lacking, whole)
        return size[..., : Band.HIGH], lost[..., : Band.HIGH]


def astray(be: Backend, head_misfit: Array, lost: Array) -> Array:
    """How far a channel is from what the whole head predicts. The brain adds to a place's signal
    and a fault takes it away, so a misfit counts up to twice when the signal is lost."""
    return head_misfit * (1 + be.xp.clip(lost, min=0.0, max=1.0))


def peers(context: Context) -> Peers:
    be, xp = context.backend, context.xp
    whom, some = context.shared(trust), context.shared(sample)
    found = _nearest_trusted(context, whom.trusted)
    if placed_channels(context).sum() < FEWEST_PLACED:
        return found
    whole = be.asarray(precision(context.positions))

    def with_head(found: Peers) -> Peers:
        head = kriging(be, whole, found.trusted & whom.placed)
        return found._replace(head=_where_placed(be, found, head, whom.placed, whom.fit.useless))

    found, eeg = with_head(found), slice(Band.THETA, Band.MID)
    own = some.spectrum[..., : some.bands.columns[Band.BETA].stop]
    size, lost = (
        middle(be, xp.matrix_transpose(x[..., eeg]), some.valid[..., None, :])
        for x in found.unexplained(be, some.bands, own, found.beside_the_head(be, own))
    )
    trusted = _less_the_worst(be, found, found.excess(be, size), lost, neighbor_count(context))
    if not be.may_have(lambda: trusted != whom.trusted):
        return found
    return with_head(_nearest_trusted(context, trusted))


def _where_placed(
    be: Backend, found: Peers, head: Kriging, placed: Array, useless: Array
) -> Kriging:
    """Where the positions are `useless`, the neighbours' mean stands in."""
    standing_in = (found.index, found.sign, useless) if be.may_have(useless) else None
    residuals = _placed_residuals(be, head.residuals, placed, standing_in)
    return Kriging(residuals, be.xp.where(useless[:, None], 1.0, head.spread))


@formula
def _placed_residuals(be: Backend, residuals: Array, placed: Array, standing_in: Any) -> Array:
    residuals = residuals * be.real(placed)[..., None]
    if standing_in is None:
        return residuals
    (index, sign, useless), own = standing_in, be.arange(placed.shape[-1])
    chosen = be.real(index[..., None] == own)
    mean = be.xp.mean(chosen if sign is None else sign[..., None] * chosen, axis=2)
    return be.xp.where(useless[:, None, None], be.real(own[:, None] == own) - mean, residuals)


@formula
def _less_the_worst(be: Backend, near: Peers, misfit: Array, lost: Array, fewest: int) -> Array:
    """Only the worst of a neighbourhood goes, since it drags the others along."""
    xp = be.xp
    misfit, lost = xp.matrix_transpose(misfit), xp.matrix_transpose(lost)
    away = astray(be, xp.min(misfit, axis=1), xp.mean(lost, axis=1))
    away = xp.where(near.trusted, away, 0.0)
    worst = (away > _SUSPECT) & near.is_worst(be, away)
    return near.trusted & ~(worst & (be.count(near.trusted)[:, None] > fewest))


def _nearest_trusted(context: Context, trusted: Array) -> Peers:
    be, whom, k = context.backend, context.shared(trust), neighbor_count(context)
    near, adjacent = nearest(be, whom.distance, 3 * k, trusted), context.shared(_adjacent)
    between = (whom.distance, whom.correlation, whom.placed)
    index, sign, remoteness = _inner(be, near, adjacent, *between)
    sign = sign if be.may_have(lambda: sign < 0) else None
    return Peers(index, sign, adjacent, trusted, remoteness, *_ring(be, near, index, *between))


def _adjacent(context: Context) -> Array:
    return nearest(context.backend, context.shared(trust).distance, neighbor_count(context)).index


def _polarity(be: Backend, r: Array, placed: Array, index: Array) -> Array:
    return 1 - 2 * be.real((be.take_along(r, index) < 0) & ~placed[..., None])


@formula
def _inner(
    be: Backend, near: Neighbors, adjacent: Array, distance: Array, r: Array, placed: Array
) -> tuple[Array, Array, Array]:
    xp = be.xp
    filled = xp.astype(xp.clip(be.count(near.filled), min=1.0), xp.int64)[..., None]
    index = be.take_along(near.index, be.arange(adjacent.shape[-1]) % filled)
    spans = (be.row_means(be.take_along(distance, own)) for own in (index, adjacent))
    remoteness = xp.where(placed, xp.clip(ratio(be, *spans), min=1.0, max=_REGIONAL), 1.0)
    return index, _polarity(be, r, placed, index), remoteness


@formula
def _ring(
    be: Backend, near: Neighbors, inner: Array, distance: Array, r: Array, placed: Array
) -> tuple[Array, Array]:
    xp, k, filled = be.xp, inner.shape[-1], be.count(near.filled)[..., None]
    # Where some of the inner ones appear twice, any may lie beyond the last.
    slots = be.arange(2 * k) + xp.astype(filled >= k, xp.int64) * k
    is_filled = be.real(slots) < filled
    ring = be.take_along(near.index, xp.where(is_filled, slots, 0))
    beyond = is_filled & (be.take_along(distance, ring) > be.take_along(distance, inner[..., -1:]))
    weights = _polarity(be, r, placed, ring) * be.real(beyond)
    return ring, ratio(be, weights, be.count(beyond)[..., None])


def eeg_size(context: Context) -> Array:
    """(items, 1): the usual size of theta and beta, without what all electrodes share."""
    be, near, some = context.backend, context.shared(peers), context.shared(sample)
    own = some.spectrum[..., : some.bands.columns[Band.BETA].stop]
    mean = 0.0 if context.ch_type in MEG_TYPES else mean_among(be, own, near.trusted)
    return near.usual(be, middle(be, _size_beside(be, some.bands, own, mean), some.valid))


@formula
def _size_beside(be: Backend, bands: Bands, x: Array, mean: Array | float) -> Array:
    return be.xp.sqrt(bands.eeg_product(be, x - mean, x - mean))


def is_averaged(context: Context) -> Array:
    """(items, 1): the data has an average reference."""
    be, xp, some = context.backend, context.xp, context.shared(sample)
    theta = some.spectrum[..., some.bands.columns[Band.THETA]]
    mean = mean_among(be, theta, be.full(context.shape[:2], True))
    size = middle(be, xp.sqrt(be.vecdot(mean, mean)), some.valid)
    return size < _AVERAGED * context.shared(eeg_size)
