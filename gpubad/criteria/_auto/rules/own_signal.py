"""The first general test: a signal of the channel's own, one that has no field."""

import numpy as np

from gpubad._backend import Array
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.moments import ratio
from gpubad._spatial.geometry import around_the_eyes, is_placed
from gpubad.criteria._auto.evidence.bands import FAST, Band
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
    be, xp = context.backend, context.xp
    scatter, muscle = (_SCATTERED, _SCATTERED * _BODILY) if brief else (1.0, _STEADY_MUSCLE)
    # Few electrodes can miss a field, and neighbours found from the data share no muscle or eye.
    few = FEW_CHANNELS / context.shape[1]
    sparse = _SCATTERED**few if few >= 1 else 1.0
    unplaced = 1.0 if is_placed(context.positions).any() else _SCATTERED
    muscle, sweat = muscle * unplaced, scatter * unplaced
    # Each band's multiple of the limit, its strength and its echo. No brain hums.
    table = [(scatter * sparse, _STRONG, FIELD)] * 4 + [(muscle, _STRONG_FAST, FIELD)] * 2
    table += [(_SCATTERED, _STRONG_HUM, np.inf), (sweat, _STRONG_SLOW, _SLOW_FIELD)]
    margin, strong, field = xp.unstack(be.asarray(np.array(table).T[..., None]))
    band, bands = be.arange(len(Band))[:, None], context.shared(sample).bands
    mid, high, hum = bands.densities(levels.left, Band.MID, Band.HIGH, Band.MAINS)
    # In a few seconds theta scatters too much to have the usual taken off.
    white = bands.is_white(levels.left) if brief else hisses(context, levels.strength, levels.echo)
    white = white[:, :, None, :] & be.constant(FAST)
    margin = xp.where(white & (levels.strength > 1), _IF_WHITE if brief else 1.0, margin)
    counts = (levels.echo < field) & (levels.echo > -xp.clip(field, min=PLAIN_FIELD))
    counts &= levels.strength > EXPLAINED * levels.left
    counts &= (band != int(Band.MAINS)) | (hum > _PEAKED * xp.maximum(mid, high))[:, :, None, :]
    if context.shared(intracranial):  # each contact sees its own tissue, whatever that does
        counts &= white | (band == int(Band.MAINS))
    # Beside an eye, and in a room's field, slow waves change size and sign from sensor to sensor.
    exposed = around_the_eyes(context.positions) & (context.ch_type == "eeg")
    if (exposed := exposed | (context.ch_type in MEG_TYPES)).any():
        slow = be.asarray(exposed[:, None, None]) & (band == int(Band.SLOW))
        margin = xp.where(slow, EXCESS * margin, margin)
    evidence = xp.minimum(levels.excess / (EXCESS * margin), levels.strength / strong)
    return xp.where(counts, evidence, 0.0)


def above_the_bands(context: Context) -> Array:
    """(items, channels). There are only sizes up there; interference is as large on a neighbour."""
    xp, near = context.xp, context.shared(peers)
    beyond = over_time(context, context.shared(residual).beyond, CALM)[0][..., 0]
    expected = xp.maximum(xp.max(near.gather(context, beyond), axis=2), near.usual(context, beyond))
    limit = xp.maximum(EXCESS * expected, _STRONG_HUM * context.shared(eeg_size))
    return ratio(context.backend, beyond, limit)


def outstanding(context: Context, levels: Levels) -> Array:
    """(items, channels, times): an EEG band is as large as a fault, with a field or without."""
    xp, left = context.xp, levels.left[:, :, : Band.MID, :]
    excess = ratio(context.backend, left, context.shared(peers).usual(context, left))
    excess = xp.maximum(excess, levels.gain[:, :, : Band.MID, :])
    return xp.any((excess > _SCATTERED * EXCESS) & (left > _STRONG), axis=2)
