"""Noise that one electrode adds: mains, hiss, drift, pops and bursts."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import Ranked, median
from gpubad._spatial.neighbors import neighbor_values
from gpubad.criteria._auto.base import AutoCriterion, all_of
from gpubad.criteria._auto.neighborhood import Neighborhood, neighborhood
from gpubad.criteria._auto.residual import Residual, bands, densities, residual
from gpubad.criteria._auto.survey import Survey, survey
from gpubad.criteria._protocol import CannotRun, Context, Finding

_DRIFT_LAGS = (1, 4, 16)


def _analyses(context: Context) -> tuple[Survey, Neighborhood, Residual]:
    return context.shared(survey), context.shared(neighborhood), context.shared(residual)


@dataclass(frozen=True)
class Mains(AutoCriterion):
    """Far more hum than the other channels, and enough to rival the EEG."""

    name: ClassVar[str] = "mains"

    def evaluate(self, context: Context) -> Finding:
        if context.sfreq <= 100:
            raise CannotRun(f"needs a sampling rate above 100 Hz, got {context.sfreq:g} Hz")
        be = context.backend
        seen, near, rest = _analyses(context)
        hum = Ranked(be, rest.mains, seen.valid).quantile(0.7)
        excess = near.peers.excess(context, hum)
        _, mid, high, line = context.shared(densities)
        peaked = median(be, ratio(be, line, context.xp.maximum(mid, high)), seen.valid) > 1.8
        strength = ratio(be, hum, near.usual_size)
        expected = ratio(be, hum, excess)[..., None]
        each = ratio(be, rest.mains, expected)
        reason = "mains hum {score:.0f} times the usual: high impedance; add gel or reseat it"
        return self.verdict(
            context, excess, reason, excess / 4, strength / 1.2, peaked,
            windows=seen.windows, window_scores=each, bad_windows=seen.valid & (each > 2),
        )  # fmt: skip


@dataclass(frozen=True)
class Hiss(AutoCriterion):
    """Broadband noise that never lets up. Muscle waxes and wanes, and is allowed to be larger."""

    name: ClassVar[str] = "hiss"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen, near, rest = _analyses(context)
        widths = bands(seen.windows.length, context.sfreq).sum(axis=0)
        if widths[1] < 3:
            raise CannotRun(f"needs a sampling rate of 50 Hz or more, got {context.sfreq:g} Hz")
        low, mid, high, _ = (median(be, band, seen.valid) for band in context.shared(densities))
        # Muscle has a hump between the bands; the noise of a poor contact is level across them.
        white = (low > 0.85 * mid) & (high > 0.8 * mid) & (high < 1.25 * mid)
        evidence = score = be.full(context.shape[:2], 0.0)
        for band, width in ((rest.mid, int(widths[1])), (rest.high, int(widths[2]))):
            if width < 3:
                continue
            ranked = Ranked(be, band, seen.valid)
            floor = ranked.quantile(0.2)
            excess, strength = near.peers.excess(context, floor), ratio(be, floor, near.usual_size)
            # Steady noise still scatters, by less the more bins it has.
            swing = xp.log(ratio(be, ranked.quantile(0.8), floor) + 1e-9) - 1.2 / width**0.5
            unsteady = xp.clip(swing / 0.15 + 8 / be.count(seen.valid) - 0.5, min=0.0, max=1.0)
            limit = 4 - 1.4 * be.real(white & (strength > 1)) + 5 * unsteady
            found = all_of(context, excess / limit, 2 * strength)
            evidence, score = xp.maximum(evidence, found), xp.maximum(score, excess)
        reason = "hiss {score:.0f} times the usual: poor contact or a faulty input; reseat it"
        return self.verdict(context, score, reason, evidence, score > 1.2 * near.misfit)


@dataclass(frozen=True)
class Drift(AutoCriterion):
    """Wanders far more than the other channels, and by much more than the size of the EEG."""

    name: ClassVar[str] = "drift"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen, near, rest = _analyses(context)
        span = np.searchsorted(context.spans[:, 1], seen.windows.starts, side="right")
        changes = [(rest.tilt, seen.valid)]
        for lag in _DRIFT_LAGS:
            same_span = span[lag:] == span[:-lag]
            if same_span.sum() >= lag:
                valid = seen.valid[..., lag:] & seen.valid[..., :-lag] & be.asarray(same_span)
                changes.append((rest.mean[..., lag:] - rest.mean[..., :-lag], valid))
        evidence = score = be.full(context.shape[:2], 0.0)
        for change, valid in changes:
            wander = median(be, xp.abs(change - near.peers.predict(context, change)), valid)
            # The eyes and sweat move a region; a drifting electrode outdoes all around it.
            around = be.sort(neighbor_values(be, wander, near.peers.index))[..., -2]
            excess = xp.minimum(near.peers.excess(context, wander), 1.5 * ratio(be, wander, around))
            found = all_of(context, excess / 6, ratio(be, wander, 4 * near.usual_size))
            found = found / (1 + 3 / xp.clip(be.count(valid), min=0.1))
            evidence, score = xp.maximum(evidence, found), xp.maximum(score, excess)
        reason = "drifts {score:.0f} times as much as usual: sweat, drying gel or a moving lead"
        return self.verdict(context, score, reason, evidence, score > 1.5 * near.misfit)


def _alone(context: Context, value: Array) -> tuple[Array, Array]:
    """A window's `value` over the channel's calm level, and over its neighbours' at that time."""
    be, xp = context.backend, context.xp
    peers = context.shared(neighborhood).peers
    calm = Ranked(be, value, context.shared(survey).valid).quantile(0.3)
    usual = median(be, calm, peers.trusted)[:, None]
    calm = xp.maximum(xp.maximum(calm, usual), 0.1 * context.shared(neighborhood).usual_residual)
    # A neighbour that is noisy all the time must not hide the event.
    loudest = xp.max(be.take_rows(value - (calm - usual)[..., None], peers.index), axis=2)
    loudest = xp.maximum(loudest, usual[..., None])
    return ratio(be, value, calm[..., None]), ratio(be, value, loudest)


@dataclass(frozen=True)
class Pops(AutoCriterion):
    """Sudden jumps that the neighbours do not share."""

    name: ClassVar[str] = "pops"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen, rest = context.shared(survey), context.shared(residual)
        own, local = _alone(context, rest.jump)
        # A burst of muscle goes on, also past the window's edge; a pop is over at once.
        padded = xp.concat([rest.unrest[..., :1], rest.unrest, rest.unrest[..., -1:]], axis=-1)
        unrest = xp.maximum(xp.maximum(padded[..., :-2], padded[..., 2:]), rest.unrest)
        # A blink is steep too, but takes several such steps, and the neighbours see its shape.
        abrupt = (rest.jump > 0.45 * rest.extent) & (xp.abs(rest.correlation) < 0.7)
        brief = ratio(be, rest.jump, 7 * unrest)
        each = all_of(context, own / 4, local / 2.5, brief, abrupt, seen.valid)
        count = be.count(each * self.sensitivity >= 1)
        windows = be.count(seen.valid)
        often = _recurrence(context, each, xp.clip(0.04 * windows, min=5.0))
        strongly = _recurrence(context, each, xp.clip(0.02 * windows, min=3.0)) / 1.6
        reason = "pops in {score:.0f} windows: unstable contact; add gel or replace the electrode"
        return _recurring(self, context, each, xp.maximum(often, strongly), count, reason)


@dataclass(frozen=True)
class Bursts(AutoCriterion):
    """Parts company with its neighbours for stretches of the recording."""

    name: ClassVar[str] = "intermittent"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen, rest = context.shared(survey), context.shared(residual)
        own, local = _alone(context, rest.low)
        low, mid, _, _ = context.shared(densities)
        # Muscle is strongest above 20 Hz; what a loose electrode picks up is not.
        each = all_of(context, own / 3, local / 2, low > 0.7 * mid, seen.valid)
        if context.shape[1] < 32:
            # No neighbour is near enough to see a blink at a similar size, but all see its shape.
            each = xp.where(rest.correlation < 0.3, each / 1.3, 0.0)
        windows = be.count(seen.valid)
        often = _recurrence(context, each, xp.clip(0.25 * windows, min=3.0))
        strongly = _recurrence(context, each, xp.clip(0.08 * windows, min=3.0)) / 1.5
        fraction = share(be, each * self.sensitivity >= 1, seen.valid)
        reason = "loses contact in {score:.0%} of windows: secure the electrode and its lead"
        return _recurring(self, context, each, xp.maximum(often, strongly), fraction, reason)


def _recurrence(context: Context, each: Array, enough: Array) -> Array:
    """The evidence in the weakest of the `enough` (items, 1) worst windows."""
    be, xp = context.backend, context.xp
    count = each.shape[-1]
    if count < 3:
        raise CannotRun("needs at least 3 s of data")
    rank = xp.astype(xp.clip(count - xp.ceil(enough - 1e-3), min=0.0), xp.int64)
    index = xp.broadcast_to(rank[..., None], (*each.shape[:2], 1))
    return xp.where(enough <= count, xp.take_along_axis(be.sort(each), index, axis=-1)[..., 0], 0.0)


def _recurring(
    criterion: AutoCriterion,
    context: Context,
    each: Array,
    evidence: Array,
    score: Array,
    reason: str,
) -> Finding:
    return criterion.verdict(
        context, score, reason, evidence,
        windows=context.shared(survey).windows, window_scores=each,
        bad_windows=each * criterion.sensitivity >= 1,
    )  # fmt: skip
