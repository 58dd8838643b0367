"""Steady noise that an electrode adds: mains, hiss and drift."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle, percentiles
from gpubad._numerics.rolling import rolling_median
from gpubad.criteria._auto.bands import FEWEST_BINS, HIGH, MID
from gpubad.criteria._auto.base import AutoCriterion, all_of, any_of, face_allowance
from gpubad.criteria._auto.changes import SMOOTHING, changes
from gpubad.criteria._auto.overall import caution, overall, thinned_out
from gpubad.criteria._auto.peers import peers
from gpubad.criteria._auto.residual import residual
from gpubad.criteria._auto.sample import CALM, LIVELY
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._auto.trust import is_level, trust
from gpubad.criteria._protocol import CannotRun, Context, Finding

# Hum differs between healthy electrodes by less than this, and harms from this share of the EEG.
_HUM_EXCESS, _HUM_STRENGTH = 4.0, 1.2
# Hum that comes and goes within seconds counts too, so a high percentile of it is taken.
_HUM_PERCENTILE = 70
# Where hum outdoes the EEG on every channel, small differences in impedance make large residuals.
# The channel's own hum must then be this many times its neighbours' too.
_SWAMPED_GAIN = 3.0
# A line stands this far above the bins around it.
_PEAKED = 1.8


@dataclass(frozen=True)
class Mains(AutoCriterion):
    """Far more hum than the other channels, and enough to rival the EEG."""

    name: ClassVar[str] = "mains"

    def evaluate(self, context: Context) -> Finding:
        if context.sfreq <= 100:
            raise CannotRun(f"needs a sampling rate above 100 Hz, got {context.sfreq:g} Hz")
        be, xp = context.backend, context.xp
        whole, change = context.shared(overall), context.shared(changes)
        near = context.shared(peers)
        hum = context.shared(residual).mains
        valid = thinned_out(context, context.shared(survey).valid)
        usual = percentiles(be, thinned_out(context, hum), valid, _HUM_PERCENTILE)[0][..., 0]
        expected = near.expected(context, usual)

        def humming(excess: Array, amplitude: Array, size: Array, densities: tuple) -> Array:
            _, mid, high, line = densities
            strength = ratio(be, amplitude, _HUM_STRENGTH * size)
            peaked = line > _PEAKED * xp.maximum(mid, high)
            return all_of(context, excess / _HUM_EXCESS, strength, peaked)

        excess = ratio(be, usual, expected)
        evidence = humming(excess, usual, whole.usual_size, whole.densities)
        swamped = expected > whole.usual_size
        evidence = xp.where(swamped, xp.minimum(evidence, whole.hum_gain / _SWAMPED_GAIN), evidence)
        passing = None
        if change is not None:
            size = whole.usual_size[..., None]
            by_residual = humming(change.excess[3], change.amplitudes[3], size, change.densities)
            # Inside a group that hums in step, the neighbours hum too.
            own = all_of(
                context,
                change.own[2] / (_HUM_EXCESS * any_of(context, *change.own[:2], change.gain)),
                ratio(be, change.own_amplitudes[2], _HUM_STRENGTH * size),
            )
            passing = (
                xp.maximum(change.excess[3], change.own[2]),
                xp.maximum(all_of(context, by_residual, change.settled), own),
            )
        reason = "mains hum {score:.0f} times the usual: high impedance; add gel or reseat it"
        return self.verdict(
            context, reason, excess, all_of(context, evidence, ~whole.detached), passing,
            window_scores=ratio(be, hum, expected[..., None]),
        )  # fmt: skip


# Hiss is this many times the usual; less if it is white and large, more if it waxes and wanes.
_HISS, _WHITE_HISS, _UNSTEADY_HISS = 4.0, 2.6, 9.0
# It harms from this share of the EEG's size; above 125 Hz, far from any EEG, from the second.
_HISS_STRENGTH, _FAST_STRENGTH = 0.5, 1.5
# White noise is as dense in the EEG bands as above; muscle has a hump between them.
_NO_HUMP = 0.85
# Between its calm and lively windows, steady noise swings by this over the root of its bins, in
# logs. It is fully unsteady when it swings this much more, or has only this many windows.
_STEADY_SWING, _UNSTEADY_SWING, _FEW_WINDOWS = 1.2, 0.15, 8
# Hiss raises the fast bands this much more than the EEG bands; other faults raise all.
_BEYOND_MISFIT = 1.2
# For a while, hiss is this many times the channel's healthy level if white, and else the second
# figure, which muscle seldom keeps up. The channel itself must have grown noisier, by the third.
_PASSING_WHITE, _PASSING_HISS, _OWN_RISE = 2.8, 10.0, 1.3


def _is_white(densities: tuple[Array, ...]) -> Array:
    low, mid, high, _ = densities
    return (low > _NO_HUMP * mid) & is_level(mid, high)


@dataclass(frozen=True)
class Hiss(AutoCriterion):
    """Broadband noise that does not let up. Muscle waxes and wanes, and may be larger."""

    name: ClassVar[str] = "hiss"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen = context.shared(survey)
        whole, change = context.shared(overall), context.shared(changes)
        near = context.shared(peers)
        widths = [width for width in seen.bands.widths[MID : HIGH + 1] if width >= FEWEST_BINS]
        if seen.bands.widths[MID] < FEWEST_BINS:
            raise CannotRun(f"needs a sampling rate of 50 Hz or more, got {context.sfreq:g} Hz")
        rest = context.shared(residual)
        measured, bins = [rest.mid, rest.high][: len(widths)], widths
        if seen.bands.factor > 1:
            # What thinning took away still shows in the steps.
            measured = [*measured, seen.roughness * 0.5**0.5]
            bins = [*bins, seen.windows.length // 2]
        noise = xp.stack([thinned_out(context, x) for x in measured], axis=2)
        valid = thinned_out(context, seen.valid)[:, :, None, :]
        floor, peak = (x[..., 0] for x in percentiles(be, noise, valid, CALM, LIVELY))
        remoteness = xp.where(near.trusted, near.remoteness, xp.sqrt(near.remoteness))[..., None]
        excess = ratio(be, floor, near.expected(context, floor) * remoteness)
        if seen.bands.factor > 1:  # but they count only where noise makes them, and not the EEG
            noisy = floor[..., -1:] > xp.sum(floor[..., :-1], axis=-1, keepdims=True)
            noisy &= floor[..., -1:] > _FAST_STRENGTH * whole.usual_size[..., None]
            excess = xp.concat([excess[..., :-1], xp.where(noisy, excess[..., -1:], 0.0)], axis=-1)
        strength = ratio(be, floor, whole.usual_size[..., None])
        swing = xp.log(ratio(be, peak, floor) + be.eps) - be.asarray(_STEADY_SWING / np.sqrt(bins))
        brevity = ratio(be, _FEW_WINDOWS, be.count(valid))
        unsteady = xp.clip(swing / _UNSTEADY_SWING + brevity - 0.5, min=0.0, max=1.0)
        white = _is_white(whole.densities)[..., None] & (strength > 1)
        white &= context.shared(trust).own_noise[..., None]
        limit = _HISS - (_HISS - _WHITE_HISS) * be.real(white) + (_UNSTEADY_HISS - _HISS) * unsteady
        found = xp.max(all_of(context, excess / limit, strength / _HISS_STRENGTH), axis=-1)
        score = xp.max(excess, axis=-1)
        evidence = all_of(
            context,
            found * caution(context),
            score > _BEYOND_MISFIT * whole.misfit,
            ~whole.detached,
        )
        passing = None
        if change is not None:
            fast = change.excess[1 : 1 + len(widths)]
            rise, size = any_of(context, *fast), whole.usual_size[..., None]
            white = _is_white(change.densities)
            limit = _PASSING_HISS - (_PASSING_HISS - _PASSING_WHITE) * be.real(white)
            total = any_of(context, *change.amplitudes[1 : 1 + len(widths)])
            passing = (
                rise,
                all_of(
                    context,
                    rise / limit,
                    ratio(be, total * seen.bands.factor**0.5, _HISS_STRENGTH * size),
                    rise > _BEYOND_MISFIT * change.excess[0],
                    change.own[len(widths) - 1] > _OWN_RISE,
                ),
            )
        reason = "hiss {score:.0f} times the usual: poor contact or a faulty input; reseat it"
        return self.verdict(context, reason, score, evidence, passing)


# Wander is measured within a window, and between windows this far apart.
_DRIFT_LAGS = (1, 4, 16)
# It is this many times the usual, this many times the EEG's size, and this many times the misfit.
_DRIFT_EXCESS, _DRIFT_STRENGTH, _DRIFT_BEYOND_MISFIT = 6.0, 4.0, 1.5
# The eyes and sweat move a region; a drifting electrode outdoes all but one around it this much.
_DRIFT_ALONE = 4.0
# Or its neighbours drift too, each in its own way, so that they leave this share of its wander.
_UNSHARED = 0.9
# A drifting electrode still has this share of the usual correlation; one off the scalp has none.
_FOLLOWS = 0.35
# For a while, the eyes or sweat alone can do that much, so a passing drift needs this much more.
_PASSING_DRIFT = 1.55
# Slow waves scatter more than EEG: evidence from n windows is divided by 1 + this / n.
_DRIFT_SCATTER = 3.0


@dataclass(frozen=True)
class Drift(AutoCriterion):
    """Wanders far more than the other channels, and by much more than the size of the EEG."""

    name: ClassVar[str] = "drift"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        whole, change = context.shared(overall), context.shared(changes)
        near = context.shared(peers)
        moves, valid = _moves(context)
        some = thinned_out(context, valid)
        own = middle(be, xp.abs(thinned_out(context, moves)), some)
        moves = xp.abs(moves - near.predict(context, moves))
        size = whole.usual_size[(..., None, None)]

        def drifting(wander: Array, unshared: Array | None = None) -> tuple[Array, Array]:
            """The excess and the evidence, from (items, channels, lags, times)."""
            around = be.sort(xp.moveaxis(near.gather(context, wander), 2, -1))[..., -2]
            excess = ratio(be, wander, near.expected(context, wander))
            alone = xp.minimum(excess, ratio(be, wander, around) * (_DRIFT_EXCESS / _DRIFT_ALONE))
            excess = alone if unshared is None else xp.where(unshared, excess, alone)
            strength = ratio(be, wander, _DRIFT_STRENGTH * size)
            limit = _DRIFT_EXCESS * context.shared(face_allowance)[..., None]
            return xp.max(excess, axis=2), xp.minimum(excess / limit, strength)

        wander = middle(be, thinned_out(context, moves), some)
        score, found = drifting(wander[..., None], (wander > _UNSHARED * own)[..., None])
        found = found[..., 0] / (1 + ratio(be, _DRIFT_SCATTER, be.count(some)))
        score = score[..., 0]
        evidence = all_of(
            context,
            xp.max(found, axis=-1),
            score > _DRIFT_BEYOND_MISFIT * whole.misfit,
            ~whole.detached & (whole.correlation > _FOLLOWS * whole.usual_correlation),
        )
        passing = None
        if change is not None:
            # The longest lag would blur the times.
            brief = xp.where(valid, moves, 0.0)[:, :, : min(len(_DRIFT_LAGS), moves.shape[2]), :]
            excess, found = drifting(rolling_median(be, brief, 2 * SMOOTHING + 1))
            beyond = excess > _DRIFT_BEYOND_MISFIT * change.excess[0]
            follows = change.correlation > _FOLLOWS * whole.usual_correlation[..., None]
            found = xp.max(found, axis=2) / _PASSING_DRIFT
            passing = excess, all_of(context, found, beyond, follows, change.settled)
        reason = "drifts {score:.0f} times as much as usual: sweat, drying gel or a moving lead"
        return self.verdict(context, reason, score, evidence, passing)


def _moves(context: Context) -> tuple[Array, Array]:
    """(items, channels, lags, windows): the change around each window, and where it is known."""
    be, xp = context.backend, context.xp
    seen, rest = context.shared(survey), context.shared(residual)
    span = np.searchsorted(context.spans[:, 1], seen.windows.starts, side="right")
    lags = np.array([lag for lag in _DRIFT_LAGS if np.sum(span[lag:] == span[:-lag]) >= lag], int)
    tilt, valid = rest.tilt[:, :, None, :], seen.valid[:, :, None, :]
    if not len(lags):
        return tilt, valid
    first = np.arange(len(span)) - lags[:, None] // 2
    ends = np.stack([first, first + lags[:, None]])
    inside = np.clip(ends, 0, len(span) - 1)
    known = np.all(ends == inside, axis=0) & (span[inside[0]] == span[inside[1]])
    index = be.asarray(inside.ravel())
    (before, after), (was, stays) = (
        xp.unstack(xp.reshape(xp.take(x, index, axis=-1), (*x.shape[:2], *ends.shape)), axis=2)
        for x in (rest.mean, seen.valid)
    )
    return (
        xp.concat([tilt, after - before], axis=2),
        xp.concat([valid, was & stays & be.asarray(known)], axis=2),
    )
