"""The second general test: the channel lacks or distorts the signal of its place."""

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.levels import Levels, head_misfit, overall
from gpubad.criteria._auto.evidence.peers import Peers, astray, is_averaged, peers
from gpubad.criteria._auto.evidence.regions import BEYOND_CHANCE, BRAIN_SLOPE, CONNECTED, OPEN_SLOPE
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._auto.evidence.trust import Trust, trust
from gpubad.criteria._auto.rules.base import intracranial
from gpubad.criteria._auto.rules.own_signal import EXPLAINED, PLAIN_FIELD
from gpubad.criteria._protocol import Context

# A channel is weak under this gain in two bands, and loud from the second in all, if they agree
# within the third.
_WEAK, _LOUD, _EVEN = 0.37, 2.1, 1.7
# A weak one is also under this share of what lies between neighbours. Beside the reference a
# healthy one is too, down to the second share; but it fits its place, and does not follow them.
_WEAK_ACTIVITY, _LEAST_ACTIVITY, _FITS = 0.8, 0.18, 1.3
# No healthy channel is this far astray while it has lost the second share of its signal.
_ASTRAY, _LOST = 2.4, 0.27
# Neighbours alone predict less well than the whole head, and the limit is this multiple.
_WITHOUT_PLACES = 1.3
# A neighbour's residual bends the prediction if it has a field, and is this much the larger.
_OVERSHADOWS = 1.35


def distortion(context: Context, levels: Levels, *, brief: bool) -> Array:
    """The evidence (items, channels, times), from size and phase against the prediction's."""
    if context.shared(intracranial):
        return context.xp.zeros_like(levels.correlation)
    near, stop = context.shared(peers), context.shared(sample).bands.stop
    trusted, averaged = context.shared(trust).trusted, context.shared(is_averaged)
    return _distortion(context.backend, near, levels, trusted, averaged, stop, brief)


@formula
def _distortion(
    be: Backend,
    near: Peers,
    levels: Levels,
    trusted: Array,
    averaged: Array,
    stop: int,
    brief: bool,
) -> Array:
    xp, eeg, bands = be.xp, slice(Band.THETA, Band.MID), slice(Band.THETA, stop)
    gain, activity = levels.gain[:, :, :stop, :], levels.activity[:, :, :stop, :]
    if near.head is None:  # then the regression is the better judge of what belongs to the place
        regressed = levels.excess[:, :, : Band.HIGH, :]
        levels = levels._replace(misfit=xp.minimum(levels.misfit, regressed))
    misfit = head_misfit(be, levels)
    unnatural = ((levels.correlation > CONNECTED) | (misfit > _FITS) | brief)[:, :, None, :]
    least = xp.where(unnatural, be.full((), _WEAK_ACTIVITY), _LEAST_ACTIVITY)
    weak = xp.minimum(ratio(be, _WEAK, gain), ratio(be, least, activity))
    ranked = be.sort(xp.matrix_transpose(weak[:, :, bands, :]))
    second = ranked[..., -min(2, ranked.shape[-1])]
    # A field can cancel the EEG of one band: wholly for a few seconds, and else in part. Delta has
    # few bins, and loses much where blinks were removed: it counts half.
    alone = xp.maximum(ranked[..., -1] / _EVEN, weak[:, :, 0, :] / 2)
    weak = second if brief else xp.maximum(second, alone)
    # A gain raises every band alike, and what a brain adds does not.
    least, most = xp.min(gain[:, :, bands, :], axis=2), xp.max(gain[:, :, bands, :], axis=2)
    wrong_size = xp.maximum(weak, least * xp.clip(ratio(be, _EVEN * least, most), max=1.0) / _LOUD)

    lost = xp.mean(xp.clip(levels.lost[:, :, eeg, :], min=0.0, max=1.0), axis=2)
    least_lost, left = xp.min(levels.lost[:, :, eeg, :], axis=2), levels.left[:, :, eeg, :]
    if brief:  # no field takes most of every band away, so then no band is an excuse
        mean = xp.mean(levels.misfit[:, :, eeg, :], axis=2)
        misfit = xp.where(least_lost > 2 * _LOST, mean, misfit)
    away = astray(be, misfit, lost)
    # A channel that is astray drags its neighbours' predictions along, and so does a field.
    worst = near.is_worst(be, away)
    fields = xp.where(xp.abs(levels.echo[:, :, eeg, :]) > PLAIN_FIELD, left, 0.0)
    shadow = xp.max(be.take_rows(fields, near.adjacent), axis=2) > _OVERSHADOWS * left
    lacking = (lost > _LOST) & (worst | ~near.trusted[..., None]) & (least * most < _LOUD**2)
    lacking &= (least_lost > _LOST) | (not brief)
    lacking &= ~xp.any(shadow & (levels.excess[:, :, eeg, :] > 1), axis=2)
    # The regression explains a field. It also mimics a wrong sign or gain, the more so after an
    # average reference, and what a group that loses trust for a while has in common.
    own = xp.mean(ratio(be, levels.strength[:, :, eeg, :], left), axis=2)
    mimicked = (levels.correlation < -CONNECTED) | (most < _EVEN * _WEAK)
    mimicked |= (averaged | (~trusted & brief))[..., None]
    away = xp.where(lacking, xp.where(mimicked, away, away * own), 0.0)
    if not brief:  # at the rim the whole head extrapolates, so the neighbours must agree
        carried = levels.correlation * xp.mean(gain[:, :, eeg, :], axis=2)
        away = xp.minimum(away, astray(be, misfit, 1 - carried))
        # A source nearby can spoil the prediction in every band only by being larger.
        worst &= (xp.mean(levels.lost[:, :, eeg, :], axis=2) > -_LOST / 2) & (own > EXPLAINED)
        away = xp.maximum(away, xp.where(worst, xp.min(levels.misfit, axis=2), 0.0))
    limit = _ASTRAY * (_WITHOUT_PLACES if near.head is None else 1)
    return xp.maximum(wrong_size, away / limit)


def detached(context: Context) -> Array:
    """(items, channels): outside the healthy region, with nothing of its signal."""
    be, whom, near = context.backend, context.shared(trust), context.shared(peers)
    usual = [near.usual(be, x) for x in (whom.closest, whom.slope)]
    return _detached(
        be, whom, context.shared(overall), context.shared(sample).overall_chance, *usual
    )


@formula
def _detached(
    be: Backend, whom: Trust, whole: Levels, chance: Array, closest: Array, slope: Array
) -> Array:
    xp, chance = be.xp, BEYOND_CHANCE * chance
    unrelated = whom.closest < xp.minimum(xp.maximum(closest / 4, chance), closest / 2)
    # Where healthy channels share little too, it takes the flat spectrum of an open input.
    strange = whom.placed & ((closest > CONNECTED) | (whom.closest < chance))
    strange |= whom.slope < xp.clip(slope * (OPEN_SLOPE / BRAIN_SLOPE), max=BRAIN_SLOPE)
    # Under loud noise a channel correlates little, and still carries its neighbours' signal.
    r, gain = whole.correlation[..., 0], whole.gain[:, :, Band.THETA, 0]
    return whom.outside & unrelated & strange & ((r < chance) | (r * gain < _LOST))


def opposition(context: Context) -> Array:
    """(items, channels). Without positions, neighbours are turned to a channel's polarity; so this
    is the least that it opposes any of them, or that they agree with each other."""
    be, xp = context.backend, context.xp
    whom, near = context.shared(trust), context.shared(peers)
    pairs = be.take_along(whom.correlation, near.index)
    opposed = xp.minimum(-xp.max(pairs, axis=-1), near.nearby(be, middle(be, pairs)))
    scalp = context.ch_type == "eeg" and not context.shared(intracranial)
    return xp.where(~whom.placed & scalp, opposed, 0.0)
