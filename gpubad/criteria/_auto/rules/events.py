"""The two general tests for single windows: a sudden signal of its own, and a lapse."""

from typing import NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import masked_mean, ratio
from gpubad.criteria._auto.evidence.bands import Band, Bands
from gpubad.criteria._auto.evidence.levels import CALM, FIELD, ROUND_OFF, over_time
from gpubad.criteria._auto.evidence.peers import Peers, astray, eeg_size, is_averaged, peers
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
    usual = near.usual(be, calm) + ROUND_OFF * context.shared(eeg_size)[..., None, None]
    (calm_mid,) = over_time(context, rest.left[:, :, Band.MID, :], CALM)
    bands, few = context.shared(sample).bands, context.shape[1] <= FEW_CHANNELS
    calm = xp.maximum(calm, usual)
    each = _sudden(be, near, bands, value, calm, usual, rest.left, calm_mid, rest.seen.valid, few)
    pooled = _pooled_field(be, each, rest.trace_echo, rest.regressed, rest.left)
    found = _without_fields(be, each, pooled, rest.trace_echo, context.shared(intracranial))
    return Events(*found, ratio(be, rest.extent, calm[:, :, 1, :]))


@formula
def _sudden(
    be: Backend, near: Peers, bands: Bands, value: Array, calm: Array, usual: Array, left: Array,
    calm_mid: Array, valid: Array, few: bool,
) -> Array:  # fmt: skip
    xp = be.xp
    # A neighbour that is noisy all the time must not hide the event.
    loudest = xp.maximum(xp.max(near.gather(be, value - (calm - usual)), axis=2), usual)
    each = ratio(be, value, xp.maximum(_SUDDEN * calm, _ALONE * loudest))
    # Among few electrodes one alone may see a blink, so there only a sudden change counts.
    each = each[:, :, 0, :] if few else xp.max(each, axis=2)
    muscle = ~bands.no_muscle(left) & (left[:, :, Band.MID, :] > RESTLESS * calm_mid)
    return xp.where(valid & ~muscle, each, 0.0)


@formula
def _pooled_field(be: Backend, each: Array, echo: Array, regressed: Array, left: Array) -> Array:
    """A spike's field is faint in any one window, and plain in all of them together."""
    powers = (be.xp.sum(x[:, :, : Band.MID, :] ** 2, axis=2) for x in (regressed, left))
    pooled, own, whole = (masked_mean(be, x, each > GOES_ON) for x in (echo, *powers))
    return ((pooled > _POOLED_FIELD) | (pooled < -FIELD) | (own < EXPLAINED**2 * whole))[..., None]


@formula
def _without_fields(
    be: Backend, each: Array, pooled: Array, echo: Array, contacts: bool
) -> tuple[Array, Array]:
    """On a channel with spikes, an event must be far larger to count."""
    xp, field = be.xp, (be.xp.abs(echo) > _EVENT_FIELD) | contacts
    evidence = xp.where(field, 0.0, xp.where(pooled, each / _ALONE, each))
    return evidence, (field | pooled) & (each >= 1)


def lapses(context: Context) -> Array:
    """The evidence in each window that the channel alone has lost its place's signal, which is
    all that is left to see of a dropout once the data has been re-referenced."""
    be, xp = context.backend, context.xp
    near, rest = context.shared(peers), context.shared(residual)
    if near.head is None:
        return xp.zeros_like(rest.jump)
    relative = rest.unexplained[:, :, Band.THETA : Band.MID, :]
    course = ratio(be, relative, over_time(context, relative, 50)[0])
    relative = ratio(be, relative, near.usual(be, course))
    (calm,) = over_time(context, relative, CALM)
    lost = _in_the_eeg(be, rest.lost)
    lost = lost - xp.clip(over_time(context, lost, CALM)[0], min=0.0)
    each = _astray(be, relative, xp.maximum(calm, near.usual(be, calm)), lost)
    restless, averaged = context.shared(events).restless, context.shared(is_averaged)
    return _lapses(
        be, near, each, lost, restless, rest.regressed, rest.left, rest.seen.valid, averaged
    )


@formula
def _in_the_eeg(be: Backend, x: Array) -> Array:
    return be.xp.mean(x[:, :, Band.THETA : Band.MID, :], axis=2)


@formula
def _astray(be: Backend, unexplained: Array, calm: Array, lost: Array) -> Array:
    return astray(be, be.xp.min(ratio(be, unexplained, calm), axis=2), lost)


@formula
def _lapses(
    be: Backend, near: Peers, each: Array, lost: Array, restless: Array, regressed: Array,
    left: Array, valid: Array, averaged: Array,
) -> Array:  # fmt: skip
    xp = be.xp
    # A field nearby bends the prediction too, and then the neighbours are restless, or tell how.
    restless = xp.max(be.take_rows(restless, near.adjacent), axis=2)
    own, left = (xp.sum(x[:, :, : Band.MID, :], axis=2) for x in (regressed, left))
    lapse = (lost > _LAPSE_LOST) & (restless < _ALONE) & (own > WELL_EXPLAINED * left)
    limit = xp.where(averaged, be.full((), _LAPSE), _PLAIN_LAPSE)[..., None]
    return xp.where(lapse & near.is_worst(be, each) & valid, each / limit, 0.0)
