"""Each channel's nearest trusted neighbours, and the prediction from the whole trusted head.

Both predictions move with the reference exactly as the channel does, so what they leave, the
residual, is the same under every reference. The median of the neighbours withstands a neighbour
that fails for a moment. The whole head predicts more closely.
"""

import math
from typing import NamedTuple

from gpubad._backend import Array
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad._spatial.kriging import Kriging, kriging, precision
from gpubad._spatial.neighbors import nearest
from gpubad.criteria._auto.sample import sample
from gpubad.criteria._auto.trust import neighbor_count, placed_channels, trust
from gpubad.criteria._protocol import Context

# Muscle, eyes and alpha raise a region above the rest of the head, but only so far.
_REGIONAL = 3.0
# The whole head predicts better than the neighbours from this many electrodes.
_FEWEST_FOR_KRIGING = 12
# An electrode's own activity adds to its place's signal, and a fault takes that signal away. So a
# misfit counts this much more when the signal is lost.
_LOST_WEIGHT = 0.7
# A channel that is this far astray is not used to predict.
_SUSPECT = 1.7
# Each round removes the worst channel of every neighbourhood, since it drags the others along.
_ROUNDS = 2


class Peers(NamedTuple):
    #: (items, channels, k). With too few trusted channels, some appear twice.
    index: Array
    #: The same shape: -1 where a neighbour found from the data has the opposite polarity.
    sign: Array
    #: (items, channels)
    trusted: Array
    #: How many times farther they are than the nearest electrodes.
    remoteness: Array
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
        flat = context.xp.reshape(x, (*x.shape[:2], -1))
        predicted = context.backend.median_of_rows(flat, self.index, self.sign)
        return context.xp.reshape(predicted, x.shape)

    def nearby(self, context: Context, value: Array) -> Array:
        return self.median(context, self.gather(context, value))

    def usual(self, context: Context, value: Array) -> Array:
        """(items, 1, ...): the middle of the trusted channels' values."""
        among = self.trusted[(slice(None), *[None] * (value.ndim - 2), slice(None))]
        return middle(context.backend, context.xp.moveaxis(value, 1, -1), among)[:, None, ...]

    def expected(self, context: Context, value: Array) -> Array:
        """What the whole head and the neighbours lead one to expect of `value`."""
        xp, usual = context.xp, self.usual(context, value)
        return xp.minimum(xp.maximum(self.nearby(context, value), usual), _REGIONAL * usual)

    def local(self, context: Context, x: Array) -> Array:
        """`x` less the mean of the trusted channels."""
        be, xp = context.backend, context.xp
        shares = ratio(be, be.real(self.trusted), be.count(self.trusted)[:, None])[:, None, :]
        flat = xp.reshape(x, (*x.shape[:2], -1))
        return xp.reshape(flat - be.matmul(shares, flat), x.shape)

    def unexplained(self, context: Context, local: Array) -> tuple[Array, Array]:
        """From coefficients (items, channels, windows, bands, n): the size in each band of what
        the whole head does not predict, and the share of its prediction that the channel lacks."""
        be, xp = context.backend, context.xp
        assert self.head is not None
        flat = xp.reshape(local, (*local.shape[:2], -1))
        standard = xp.reshape(be.matmul(self.head.residuals, flat), local.shape)
        missed = standard * self.head.spread[..., None, None, None]
        predicted = local - missed
        lost = ratio(be, -be.vecdot(missed, predicted), be.vecdot(predicted, predicted))
        return xp.sqrt(be.vecdot(standard, standard)), be.row_means(lost)


def astray(context: Context, head_misfit: Array, lost: Array) -> Array:
    """How far a channel is from what the whole head predicts. Nothing else is left to see of a
    flat, weak or clipped channel once the data has been re-referenced."""
    return head_misfit * (1 + _LOST_WEIGHT * context.xp.clip(lost, min=0.0, max=1.0))


def peers(context: Context) -> Peers:
    be, xp = context.backend, context.xp
    whom, some = context.shared(trust), context.shared(sample)
    found = _nearest_trusted(context, whom.trusted)
    if placed_channels(context).sum() < _FEWEST_FOR_KRIGING:
        return found
    whole, trusted = be.asarray(precision(context.positions)), whom.trusted
    local = found.local(context, some.coefficients)
    for attempt in range(_ROUNDS + 1):
        head = kriging(be, whole, trusted & whom.placed)
        head = head._replace(residuals=head.residuals * be.real(whom.placed)[..., None])
        if attempt == _ROUNDS:
            break
        size, lost = found._replace(head=head).unexplained(context, local)
        each = xp.matrix_transpose(xp.concat([size, lost[..., None]], axis=-1))
        usual = middle(be, each, some.valid[..., None, :])
        misfit = xp.min(ratio(be, usual, found.expected(context, usual))[..., :-1], axis=-1)
        misfit = xp.where(trusted, astray(context, misfit, usual[..., -1]), 0.0)
        worst = (misfit > _SUSPECT) & (misfit >= xp.max(found.gather(context, misfit), axis=2))
        if not be.may_have(worst):
            break
        trusted = trusted & ~worst
    if be.may_have(lambda: trusted != whom.trusted):
        found = _nearest_trusted(context, trusted)
    return found._replace(head=head)


def _nearest_trusted(context: Context, trusted: Array) -> Peers:
    be, xp = context.backend, context.xp
    whom, k = context.shared(trust), neighbor_count(context)
    near = nearest(be, whom.distance, k, trusted)
    filled = xp.sum(xp.astype(near.filled, xp.int64), axis=-1, keepdims=True)
    index = be.take_along(near.index, be.arange(near.index.shape[-1]) % xp.clip(filled, min=1))
    opposed = (be.take_along(whom.correlation, index) < 0) & ~whom.placed[..., None]
    apart = xp.where(whom.distance < math.inf, whom.distance, 1.0)
    closest = xp.mean(be.sort(apart)[..., 1 : k + 1], axis=-1)
    remoteness = ratio(be, xp.mean(be.take_along(apart, index), axis=-1), closest)
    remoteness = xp.where(whom.placed, xp.clip(remoteness, min=1.0), 1.0)
    return Peers(index, 1 - 2 * be.real(opposed), trusted, remoteness)
