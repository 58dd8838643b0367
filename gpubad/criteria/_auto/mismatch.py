"""Channels whose signal does not belong where they are: wrong size, sign or source."""

from dataclasses import dataclass
from typing import ClassVar

from gpubad._backend import Array
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle, percentiles
from gpubad.criteria._auto.base import AutoCriterion, all_of, any_of
from gpubad.criteria._auto.changes import changes
from gpubad.criteria._auto.overall import CONFIRMS, Overall, overall
from gpubad.criteria._auto.peers import astray, peers
from gpubad.criteria._auto.residual import residual
from gpubad.criteria._auto.trust import trust
from gpubad.criteria._protocol import CannotRun, Context, Finding

# Above this correlation with its neighbours, a channel still carries their signal.
_CONNECTED = 0.6
# A healthy channel stays under this multiple of its neighbours' size, and of the usual residual.
_LOUD, _LOUD_MISFIT = 2.1, 2.0
# A channel's own size changes by less than this while the rest of the head stays as it was.
_GAIN_CHANGE = 2.0
# And blinks, which make a frontal channel large, raise them less than this.
_BLINKS = 1.3
# The scatter of a smoothed correlation.
_SCATTER = 0.1
# Deep in a loud group the trusted neighbours are far off. The steps at its rim then give the gain,
# if the channel is at least this much larger than they, and has this share of the usual best |r|.
_LOUD_IN_GROUP, _CLOSE_IN_GROUP = 1.5, 0.8
# A gain raises every band alike. Noise raises the fast ones at least this much more.
_NOISE_BEYOND_GAIN = 1.6


def _too_loud(context: Context, whole: Overall) -> Array:
    return (
        all_of(
            context,
            whole.gain / _LOUD,
            whole.misfit / _LOUD_MISFIT,
            whole.confirmed & (whole.mid_gain > _BLINKS),
        )
        * whole.confidence
    )


@dataclass(frozen=True)
class Loud(AutoCriterion):
    """The neighbours' signal, much larger."""

    name: ClassVar[str] = "loud"

    def evaluate(self, context: Context) -> Finding:
        whole, change = context.shared(overall), context.shared(changes)
        whom = context.shared(trust)
        xp = context.xp
        stepped = all_of(context, whom.gain / _LOUD, whole.gain / _LOUD_IN_GROUP) * whole.confidence
        connected = (whole.correlation > _CONNECTED) | (
            whom.closest > _CLOSE_IN_GROUP * context.shared(peers).usual(context, whom.closest)
        )
        evidence = all_of(
            context,
            xp.maximum(_too_loud(context, whole), stepped),
            connected,
            whole.mid_gain < _NOISE_BEYOND_GAIN * whole.gain,
        )
        passing = change and (
            change.gain,
            all_of(
                context,
                change.gain / _GAIN_CHANGE,
                change.correlation > _CONNECTED * change.healthy_correlation - _SCATTER,
                change.own[0] < _NOISE_BEYOND_GAIN * change.middle_gain,
            ),
        )
        reason = "too loud, {score:.1f} times its neighbours: check the gain and the contact"
        return self.verdict(context, reason, whole.gain, evidence, passing)


# A weak channel is under a third of its neighbours' size; up to nearly half, the better it follows.
_WEAK, _WEAK_IF_FOLLOWING, _WEAK_PER_CORRELATION = 0.33, 0.47, 0.55
# Beside the reference a channel is small too. But it fits within this misfit ...
_FITS = 1.4
# ... it keeps this share of the usual own activity, if it follows its neighbours and if not ...
_OWN_ACTIVITY, _LEAST_ACTIVITY = 0.7, 0.15
# ... and that activity keeps its correlation under this, which a mere loss of gain does not.
_COPY, _COPY_GAIN = 0.85, 0.35

# In a weak group, the steps at its rim give the gain: under the first figure. The channel is still
# this much smaller than its far neighbours and, unlike one beside the reference, has lost signal.
_WEAK_STEP, _WEAK_IN_GROUP, _WEAK_LOST = 0.35, 0.7, 0.3


def too_weak(context: Context, whole: Overall) -> Array:
    be, xp = context.backend, context.xp
    r, gain = whole.correlation, whole.gain
    activity = _LEAST_ACTIVITY + (_OWN_ACTIVITY - _LEAST_ACTIVITY) * be.real(r > _CONNECTED)
    unnatural = any_of(
        context,
        whole.misfit / _FITS,
        ratio(be, activity * whole.usual_residual, whole.size),
        all_of(context, r / _COPY, ratio(be, _COPY_GAIN, gain)),
    )
    limit = xp.clip(_WEAK_PER_CORRELATION * r, min=_WEAK, max=_WEAK_IF_FOLLOWING)
    alone = all_of(context, ratio(be, limit, gain), unnatural)
    stepped = all_of(
        context,
        ratio(be, _WEAK_STEP, context.shared(trust).gain),
        ratio(be, _WEAK_IN_GROUP, gain),
        whole.lost > _WEAK_LOST,
    )
    return xp.maximum(alone, stepped) * whole.confidence


@dataclass(frozen=True)
class Weak(AutoCriterion):
    """Much smaller than its neighbours."""

    name: ClassVar[str] = "weak"

    def evaluate(self, context: Context) -> Finding:
        be = context.backend
        whole, change = context.shared(overall), context.shared(changes)
        evidence = all_of(context, too_weak(context, whole), ~whole.detached)
        passing = change and (change.gain, ratio(be, 1 / _GAIN_CHANGE, change.gain))
        reason = "too weak, {score:.2f} of its neighbours: check the gain and the lead"
        return self.verdict(context, reason, whole.gain, evidence, passing)


# Healthy neighbours never oppose each other this much, and an inverted channel does not fit.
_INVERTED, _INVERTED_MISFIT = -0.35, 1.5
# A channel this much too loud opposes all others once it is in their average reference.
_UPRIGHT_GAIN = 3.0
# Without positions, a channel must oppose all its neighbours this much, while they agree.
_ALL_OPPOSED = 0.6


@dataclass(frozen=True)
class Inverted(AutoCriterion):
    """The neighbours' signal, upside down."""

    name: ClassVar[str] = "inverted"

    def evaluate(self, context: Context) -> Finding:
        if context.ch_type != "eeg":
            raise CannotRun("applies to scalp EEG; elsewhere polarity turns between sensors")
        be, xp = context.backend, context.xp
        whole, change = context.shared(overall), context.shared(changes)
        near, whom = context.shared(peers), context.shared(trust)
        r = whole.correlation
        evidence = all_of(
            context, r / _INVERTED, whole.misfit / _INVERTED_MISFIT, whole.gain < _UPRIGHT_GAIN
        )
        if be.may_have(lambda: ~whom.placed):
            pairs = be.take_along(whom.correlation, near.index)
            typical = middle(be, pairs)
            lone = xp.minimum(-xp.max(pairs, axis=-1), near.nearby(context, typical)) / _ALL_OPPOSED
            r, evidence = xp.where(whom.placed, r, typical), xp.where(whom.placed, evidence, lone)
        passing = change and (
            change.correlation,
            all_of(
                context,
                change.correlation / _INVERTED,
                change.healthy_correlation / -_INVERTED,
                change.correlation < -_CONNECTED * change.healthy_correlation,
                change.settled,
            ),
        )
        reason = "inverted (r = {score:.2f} with its neighbours): check the polarity of its input"
        evidence = xp.clip(evidence, min=0.0) * whole.confidence
        return self.verdict(context, reason, r, evidence, passing)


# A channel is unrelated under this correlation, or under twice the usual loss of it ...
_UNRELATED_LOSS = 0.7
# ... at this misfit, which rises for a small channel: beside the reference, r is low too.
_UNRELATED_MISFIT, _SMALL, _SMALL_ALLOWANCE = 1.8, 0.85, 1.6
# Under a strong common signal every r is high; what is local must then fail to follow.
_ALIEN_LOSS, _ALIEN_MISFIT = 0.4, 3.6
# This misfit needs no other sign; nor does this much of `astray`.
_GROSS_MISFIT, _ASTRAY = 7.0, 2.05
# Without an average reference, the channel must have lost at least this share of its signal.
_SOME_LOST = 0.25
# On a noisy headset all are somewhat astray, and the limit is this many times their upper quartile.
_ABOVE_MOST, _MOST = 1.65, 75
# The evidence that stands for a finding of yes or no.
_CERTAIN = 2.0
# For a time: the correlation falls to this share of the healthy one, and by at least the second
# figure, as the residual grows so much.
_LOST, _LEAST_LOSS, _LOST_MISFIT = 0.4, 0.3, 1.3
# Or the whole head misses the channel this much more than in its healthy time, in every band.
_PASSING_HEAD_MISFIT = 2.4


def parted(context: Context) -> Array | None:
    """The evidence in each window that a channel has left its neighbours."""
    change = context.shared(changes)
    if change is None:
        return None
    be, xp = context.backend, context.xp
    healthy = xp.clip(change.healthy_correlation, min=0.0)
    loss = ratio(be, healthy - change.correlation, xp.clip((1 - _LOST) * healthy, min=_LEAST_LOSS))
    misfit = change.head_misfit
    lost = all_of(context, loss, change.excess[0] / _LOST_MISFIT, misfit / CONFIRMS)
    worst = misfit >= xp.max(context.shared(peers).gather(context, misfit), axis=2)
    alone = all_of(context, misfit / _PASSING_HEAD_MISFIT, worst)
    related = all_of(context, xp.maximum(lost, alone), change.settled)
    return xp.maximum(related, change.gain / _GAIN_CHANGE)


def _unless_named(context: Context, evidence: Array) -> Array:
    """Where a wrong size or sign explains the windows, they are not gross under another name."""
    xp = context.xp
    for name in {"inverted", "weak", "loud"} & context.findings.keys():
        named = context.findings[name].bad_windows
        if named is not None:
            evidence = xp.where(named, xp.clip(evidence, max=1.0), evidence)
    return evidence


@dataclass(frozen=True)
class Disconnected(AutoCriterion):
    """A signal of its own, unrelated to its neighbours', that no other fault explains.

    Its window scores are every channel's residual, as a multiple of the usual one.
    """

    name: ClassVar[str] = "disconnected"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        whole, change = context.shared(overall), context.shared(changes)
        r, misfit = whole.correlation, whole.misfit
        # Where healthy channels correlate little, as in a sparse montage, a low r says little.
        unrelated = (1 - r) / xp.clip(2 * (1 - whole.usual_correlation), min=_UNRELATED_LOSS)
        if context.ch_type not in MEG_TYPES:
            allowance = xp.clip(ratio(be, _SMALL, whole.gain), min=1.0, max=_SMALL_ALLOWANCE)
            unrelated = xp.minimum(unrelated, misfit / (_UNRELATED_MISFIT * allowance))
        alien = all_of(context, (1 - whole.local_correlation) / _ALIEN_LOSS, misfit / _ALIEN_MISFIT)
        away = astray(context, whole.head_misfit, whole.lost)
        # A channel that is astray drags its neighbours' predictions along, but less far.
        (most,) = percentiles(be, away, context.shared(peers).trusted, _MOST)
        explains = away >= xp.max(context.shared(peers).gather(context, away), axis=2)
        explains &= (whole.hiding == 1) | (whole.lost > _SOME_LOST)
        evidence = whole.confidence * any_of(
            context,
            all_of(context, xp.maximum(unrelated, alien), whole.confirmed),
            misfit / _GROSS_MISFIT,
            all_of(
                context, away * whole.hiding / xp.clip(_ABOVE_MOST * most, min=_ASTRAY), explains
            ),
            be.real(whole.detached) / whole.confidence * _CERTAIN,
        )
        reason = "unrelated to its neighbours (r = {score:.2f}): probably off the scalp; reseat it"
        return self.verdict(
            context,
            reason,
            r,
            xp.maximum(evidence, _too_loud(context, whole)),
            change and (change.correlation, _unless_named(context, context.shared(parted))),
            window_scores=ratio(be, context.shared(residual).low, whole.usual_residual[..., None]),
            neutral=None,
        )
