"""Channels that carry one signal: gel bridges, and copies."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.correlation import connected_groups, correlation_of, gram, reachable
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.rolling import rolling_median
from gpubad.criteria._auto.evidence.changes import SMOOTHING, passing
from gpubad.criteria._auto.evidence.levels import ROUND_OFF, head_misfit, over_time, overall
from gpubad.criteria._auto.evidence.pairs import calm_signals, nearby_pairs
from gpubad.criteria._auto.evidence.peers import peers
from gpubad.criteria._auto.evidence.residual import residual, surveyed
from gpubad.criteria._auto.evidence.trust import trust
from gpubad.criteria._auto.rules.base import LONG, AutoCriterion, all_of, confidence, intracranial
from gpubad.criteria._auto.rules.distortion import detached
from gpubad.criteria._electrical import BRIDGE_DISTANCE, need_electrodes, relative_distances
from gpubad.criteria._protocol import Context, Finding

# Two channels that are merely tiny are close too, but do not correlate like this.
_SAME_SIGNAL = 0.9
# A bridge that forms later shrinks the voltage between two electrodes at least this many times.
_COLLAPSE = 4.0
# Of copies that lie far apart, one may be the original, if the head predicts it within this misfit.
_ORIGINAL_MISFIT = 1.25


def _likeness(context: Context) -> Array:
    """(items, channels, channels): electrical distances, infinite where signals plainly differ."""
    be, xp = context.backend, context.xp
    whom = context.shared(trust)
    covariance = gram(be, xp.reshape(context.shared(calm_signals).own, (*context.shape[:2], -1)))
    distance = relative_distances(
        context, covariance, context.usable & ~context.shared(detached), whom.trusted
    )
    # The channels of a weak group are close only because they are small.
    small = xp.clip(whom.gain, max=1.0)
    distance = distance / xp.clip(small[..., None] * small[:, None, :], min=be.eps)
    return xp.where(correlation_of(be, covariance) > _SAME_SIGNAL, distance, math.inf)


def _sameness(context: Context, distance: Array) -> Array:
    be, xp = context.backend, context.xp
    # Two contacts in white matter or fluid are nearly alike too; a short leaves far less.
    limit = BRIDGE_DISTANCE / (_COLLAPSE**2 if context.shared(intracranial) else 1)
    return xp.sqrt(ratio(be, limit, distance)) * confidence(context)[..., None]


@dataclass(frozen=True)
class Duplicate(AutoCriterion):
    """The same signal at places that no gel can join. Flat inputs become that when the data is
    re-referenced: each then holds nothing but the old reference."""

    name: ClassVar[str] = "duplicate"

    def evaluate(self, context: Context) -> Finding:
        need_electrodes(context)
        be, xp = context.backend, context.xp
        distance, own = context.shared(_likeness), be.arange(context.shape[1])
        evidence = _sameness(context, distance)
        links = evidence * self.sensitivity >= 1
        group = xp.min(xp.where(links, own, own[:, None]), axis=-1)
        # Gel can reach far along a chain of electrodes, each near the next.
        joined = reachable(be, links & context.shared(nearby_pairs), 2)
        evidence = xp.max(xp.where(joined, 0.0, evidence), axis=-1)
        misfit = head_misfit(context, context.shared(overall))[..., 0]
        best = misfit <= xp.min(xp.where(links, misfit[:, None, :], math.inf), axis=-1)
        original = best & (misfit < _ORIGINAL_MISFIT)
        return self.finding(
            context,
            "the same signal as {others}, far away: flat before re-referencing, or a copy",
            xp.clip(xp.min(distance, axis=-1), max=1 / ROUND_OFF),
            all_of(context, evidence, ~original),
            group=group,
        )


@dataclass(frozen=True)
class GelBridge(AutoCriterion):
    """Nearby electrodes with almost no voltage between them.

    They still record one valid signal, so one is kept: the highest on the head, or else the first
    by name. That does not depend on the data, and so is the same in every run of a sitting.
    """

    name: ClassVar[str] = "bridged"

    def evaluate(self, context: Context) -> Finding:
        need_electrodes(context)
        be, xp = context.backend, context.xp
        free = context.usable[..., None] & context.usable[:, None, :] & context.shared(nearby_pairs)
        distance = xp.where(free, context.shared(_likeness), math.inf)
        evidence = _sameness(context, distance)
        later, episodes = self._forming(context)
        throughout = xp.max(evidence, axis=-1) * self.sensitivity >= 1
        evidence = xp.maximum(evidence, later)
        evidence = xp.maximum(evidence, xp.matrix_transpose(evidence))
        links = evidence * self.sensitivity >= 1
        group = connected_groups(be, links)
        rank = be.asarray(_precedence(context))
        kept = ~xp.any((group[:, :, None] == group[:, None, :]) & (rank < rank[:, None]), axis=-1)
        shared = be.matmul(be.real(links), be.real(episodes)) > 0
        bad = xp.any(links, axis=-1) & ~kept
        return self.finding(
            context,
            "bridged to {others}: remove the gel or sweat between them",
            xp.clip(xp.min(distance, axis=-1), max=1 / ROUND_OFF),
            all_of(context, xp.max(evidence, axis=-1), bad | ~xp.any(links, axis=-1)),
            group=group,
            bad_windows=(episodes | shared | throughout[..., None]) & bad[..., None],
        )

    def _forming(self, context: Context) -> tuple[Array, Array]:
        """For bridges that last part of the time: each pair's evidence, and the windows."""
        be, xp = context.backend, context.xp
        seen, near = context.shared(surveyed), context.shared(peers)
        if context.shared(passing) is None or context.shared(intracranial):
            return be.full((1, 1, 1), 0.0), xp.zeros_like(seen.silent)
        gap = rolling_median(be, context.shared(residual).gap, SMOOTHING)
        # In itself and against its neighbours' gaps: a seizure widens some or all of them.
        both = xp.stack([gap, ratio(be, gap, near.expected(context, gap))], axis=2)
        (wide,) = over_time(context, both, round(100 * (1 - LONG)))
        shrunk = xp.max(ratio(be, both, wide), axis=2)
        close = gap < BRIDGE_DISTANCE**0.5 * self.sensitivity * near.usual(context, gap)
        episodes = close & (shrunk * _COLLAPSE < self.sensitivity) & seen.valid
        slots = be.real(be.arange(near.index.shape[-1]))[:, None]
        closest = context.shared(residual).closest[:, :, None, :]
        with_slot = episodes[:, :, None, :] & (closest == slots)
        lasting = share(be, with_slot, seen.valid[:, :, None, :]) / (2 * LONG)
        is_peer = near.index[..., None] == be.arange(context.shape[1])
        pairs = xp.max(xp.where(is_peer, lasting[..., None], 0.0), axis=2) / self.sensitivity
        return pairs * be.real(context.usable[..., None] & context.usable[:, None, :]), episodes


def _precedence(context: Context) -> np.ndarray:
    """Each channel's rank; the tilt tells mirror images apart."""
    height = np.nan_to_num(context.positions @ [1e-3, 2e-3, 1.0], nan=-math.inf)
    names = np.array([name.rjust(8) for name in context.ch_names])
    return np.argsort(np.lexsort((names, -height)))
