"""The two general tests for single windows: a sudden signal of its own, and a lapse."""

from typing import NamedTuple

from gpubad._backend import Array
from gpubad._numerics.moments import masked_mean, ratio
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.levels import CALM, FIELD, ROUND_OFF, over_time
from gpubad.criteria._auto.evidence.peers import astray, eeg_size, is_averaged, peers
from gpubad.criteria._auto.evidence.regions import FEW_CHANNELS
from gpubad.criteria._auto.evidence.residual import WELL_EXPLAINED, residual
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._auto.rules.base import intracranial
from gpubad.criteria._auto.rules.own_signal import EXPLAINED
from gpubad.criteria._protocol import Context

# An event is this many times the channel's calm residual, and its neighbours' at that time.
_SUDDEN, _ALONE = 4.3, 2.5
# One window has a field from this echo, and all of a channel's events together from the second.
_EVENT_FIELD, _POOLED_FIELD = 0.5, 0.19
#: What has begun goes on through windows with this much evidence.
GOES_ON = 0.75
#: A window is restless at this multiple of the calm range.
RESTLESS = 2.0
# A window is a lapse if it has lost this share of its signal, and is this far astray under an
# average reference. Under any other a dropout shows plainly, and it takes the last figure.
_LAPSE_LOST, _LAPSE, _PLAIN_LAPSE = 0.4, 3.0, 4.5


class Events(NamedTuple):
    """Arrays are (items, channels, windows)."""

    evidence: Array
    #: Events that have a field, or that a contact's own tissue may have made.
    kept: Array
    #: The residual's range as a multiple of the calm one.
    restless: Array


def events(context: Context) -> Events:
    be, xp = context.backend, context.xp
    near, rest = context.shared(peers), context.shared(residual)
    value = xp.stack([rest.jump, rest.extent], axis=2)
    (calm,) = over_time(context, value, CALM)
    usual = near.usual(context, calm) + ROUND_OFF * context.shared(eeg_size)[..., None, None]
    calm = xp.maximum(calm, usual)
    # A neighbour that is noisy all the time must not hide the event.
    loudest = xp.maximum(xp.max(near.gather(context, value - (calm - usual)), axis=2), usual)
    each = ratio(be, value, xp.maximum(_SUDDEN * calm, _ALONE * loudest))
    # Among few electrodes one alone may see a blink, so there only a sudden change counts.
    each = xp.max(each, axis=2) if context.shape[1] > FEW_CHANNELS else each[:, :, 0, :]
    mid = rest.left[:, :, Band.MID, :]
    muscle = ~context.shared(sample).bands.no_muscle(rest.left)
    muscle &= mid > RESTLESS * over_time(context, mid, CALM)[0]
    each = xp.where(rest.seen.valid & ~muscle, each, 0.0)
    # A spike's field is faint in any one window, and plain in all of them together. On a channel
    # with such spikes, an event must be far larger to count.
    pooled = masked_mean(be, rest.trace_echo, each > GOES_ON)[..., None]
    own, left = (
        masked_mean(be, xp.sum(x[:, :, : Band.MID, :] ** 2, axis=2), each > GOES_ON)[..., None]
        for x in (rest.regressed, rest.left)
    )
    pooled = (pooled > _POOLED_FIELD) | (pooled < -FIELD) | (own < EXPLAINED**2 * left)
    field = (xp.abs(rest.trace_echo) > _EVENT_FIELD) | context.shared(intracranial)
    return Events(
        xp.where(field, 0.0, xp.where(pooled, each / _ALONE, each)),
        (field | pooled) & (each >= 1),
        ratio(be, rest.extent, calm[:, :, 1, :]),
    )


def lapses(context: Context) -> Array:
    """The evidence in each window that the channel alone has lost its place's signal, which is
    all that is left to see of a dropout once the data has been re-referenced."""
    be, xp = context.backend, context.xp
    near, rest = context.shared(peers), context.shared(residual)
    if near.head is None:
        return xp.zeros_like(rest.jump)
    relative = rest.unexplained[:, :, Band.THETA : Band.MID, :]
    course = ratio(be, relative, over_time(context, relative, 50)[0])
    relative = ratio(be, relative, near.usual(context, course))
    (calm,) = over_time(context, relative, CALM)
    misfit = xp.min(ratio(be, relative, xp.maximum(calm, near.usual(context, calm))), axis=2)
    lost = xp.mean(rest.lost[:, :, Band.THETA : Band.MID, :], axis=2)
    lost = lost - xp.clip(over_time(context, lost, CALM)[0], min=0.0)
    each = astray(context, misfit, lost)
    # A field nearby bends the prediction too, and then the neighbours are restless, or tell how.
    restless = xp.max(be.take_rows(context.shared(events).restless, near.adjacent), axis=2)
    own, left = (xp.sum(x[:, :, : Band.MID, :], axis=2) for x in (rest.regressed, rest.left))
    lapse = (lost > _LAPSE_LOST) & (restless < _ALONE) & (own > WELL_EXPLAINED * left)
    limit = xp.where(context.shared(is_averaged), be.full((), _LAPSE), _PLAIN_LAPSE)[..., None]
    return xp.where(lapse & near.is_worst(context, each) & rest.seen.valid, each / limit, 0.0)
