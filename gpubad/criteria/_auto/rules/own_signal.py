"""The first general test: a signal of the channel's own, one that has no field."""

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.moments import ratio
from gpubad._spatial.geometry import around_the_eyes, is_placed
from gpubad.criteria._auto.evidence.bands import FAST, Band, Bands
from gpubad.criteria._auto.evidence.levels import CALM, FIELD, Levels, hisses, over_time
from gpubad.criteria._auto.evidence.peers import eeg_size, peers
from gpubad.criteria._auto.evidence.regions import FEW_CHANNELS
from gpubad.criteria._auto.evidence.residual import residual
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._auto.rules.base import intracranial
from gpubad.criteria._protocol import Context

#: No healthy electrode has this many times the expected signal of its own.
EXCESS = 3.8
# Hum differs more between them, and a few seconds scatter more: each takes this multiple of that.
_SCATTERED = 1.35
# For a while, a muscle reaches this multiple. White noise needs only the second.
_BODILY, _IF_WHITE = 1.8, 0.62
# A tense muscle hardly lets up, and reaches this multiple all the time.
_STEADY_MUSCLE = 1.15
# It harms from this multiple of the EEG's size: under 20 Hz, above that, as hum and as wander.
_STRONG, _STRONG_FAST, _STRONG_HUM, _STRONG_SLOW = 1.5, 0.55, 1.0, 10.0
#: Neighbours that fail too give a negative echo, up to this. Wander's scatters up to the next.
PLAIN_FIELD, _SLOW_FIELD = 0.55, 0.85
#: It has a field if the regression on the channels nearby leaves under this share of it.
EXPLAINED = 0.73
# A line stands this far above the bins around it.
_PEAKED = 1.5


def own_signal(context: Context, levels: Levels, *, brief: bool) -> Array:
    """The evidence (items, channels, bands, times), which is 1 at the limit."""
    be = context.backend
    scatter, muscle = (_SCATTERED, _SCATTERED * _BODILY) if brief else (1.0, _STEADY_MUSCLE)
    # Few electrodes can miss a field, and neighbours found from the data share no muscle or eye.
    few = FEW_CHANNELS / context.shape[1]
    sparse = _SCATTERED**few if few >= 1 else 1.0
    unplaced = 1.0 if is_placed(context.positions).any() else _SCATTERED
    muscle, sweat = muscle * unplaced, scatter * unplaced
    # Each band's multiple of the limit, its strength and its echo. No brain hums.
    table = [(scatter * sparse, _STRONG, FIELD)] * 4 + [(muscle, _STRONG_FAST, FIELD)] * 2
    table += [(_SCATTERED, _STRONG_HUM, np.inf), (sweat, _STRONG_SLOW, _SLOW_FIELD)]
    # Beside an eye, and in a room's field, slow waves change size and sign from sensor to sensor.
    exposed = around_the_eyes(context.positions) & (context.ch_type == "eeg")
    exposed = be.asarray(exposed | (context.ch_type in MEG_TYPES))
    usual = None if brief else context.shared(peers).usual(be, levels.strength)
    bands, contacts = context.shared(sample).bands, context.shared(intracranial)
    return _own_signal(be, bands, levels, usual, be.asarray(table), exposed, contacts)


@formula
def _own_signal(
    be: Backend, bands: Bands, levels: Levels, usual: Array | None, table: Array, exposed: Array,
    contacts: bool,
) -> Array:  # fmt: skip
    """`usual` is the strength over the whole recording, and None for a few seconds of it."""
    xp, band = be.xp, be.arange(len(Band))[:, None]
    margin, strong, field = xp.unstack(table[..., None], axis=1)
    mid, high, hum = bands.densities(levels.left, Band.MID, Band.HIGH, Band.MAINS)
    if usual is None:  # in a few seconds theta scatters too much to have the usual taken off
        white, if_white = bands.is_white(levels.left), _IF_WHITE
    else:
        white, if_white = hisses(be, bands, levels.strength, usual, levels.echo), 1.0
    white = white[:, :, None, :] & be.constant(FAST)
    margin = xp.where(white & (levels.strength > 1), if_white, margin)
    counts = (levels.echo < field) & (levels.echo > -xp.clip(field, min=PLAIN_FIELD))
    counts &= levels.strength > EXPLAINED * levels.left
    counts &= (band != int(Band.MAINS)) | (hum > _PEAKED * xp.maximum(mid, high))[:, :, None, :]
    if contacts:  # each sees its own tissue, whatever that does
        counts &= white | (band == int(Band.MAINS))
    margin = xp.where(exposed[:, None, None] & (band == int(Band.SLOW)), EXCESS * margin, margin)
    evidence = xp.minimum(levels.excess / (EXCESS * margin), levels.strength / strong)
    return xp.where(counts, evidence, 0.0)


def above_the_bands(context: Context) -> Array:
    """(items, channels). There are only sizes up there; interference is as large on a neighbour."""
    be, xp, near = context.backend, context.xp, context.shared(peers)
    beyond = over_time(context, context.shared(residual).beyond, CALM)[0][..., 0]
    expected = xp.maximum(xp.max(near.gather(be, beyond), axis=2), near.usual(be, beyond))
    return ratio(be, beyond, xp.maximum(EXCESS * expected, _STRONG_HUM * context.shared(eeg_size)))


def outstanding(context: Context, levels: Levels) -> Array:
    """(items, channels, times): an EEG band is as large as a fault, with a field or without."""
    be, left = context.backend, levels.left[:, :, : Band.MID, :]
    return _outstanding(be, left, context.shared(peers).usual(be, left), levels.gain)


@formula
def _outstanding(be: Backend, left: Array, usual: Array, gain: Array) -> Array:
    excess = be.xp.maximum(ratio(be, left, usual), gain[:, :, : Band.MID, :])
    return be.xp.any((excess > _SCATTERED * EXCESS) & (left > _STRONG), axis=2)
