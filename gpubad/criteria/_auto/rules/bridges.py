"""Channels that carry one signal: gel bridges, and copies."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import (
    connected_groups,
    correlation_of,
    first_linked,
    reachable,
)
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
    covariance = be.gram(xp.reshape(context.shared(calm_signals).own, (*context.shape[:2], -1)))
    distance = relative_distances(
        context, covariance, context.usable & ~context.shared(detached), whom.trusted
    )
    return _where_alike(be, distance, correlation_of(be, covariance), whom.gain)


@formula
def _where_alike(be: Backend, distance: Array, r: Array, gain: Array) -> Array:
    # The channels of a weak group are close only because they are small.
    xp, small = be.xp, be.xp.clip(gain, max=1.0)
    distance = distance / xp.clip(small[..., None] * small[:, None, :], min=be.eps)
    return xp.where(r > _SAME_SIGNAL, distance, math.inf)


def _sameness(context: Context) -> Array:
    """The evidence for each pair."""
    # Two contacts in white matter or fluid are nearly alike too; a short leaves far less.
    limit = BRIDGE_DISTANCE / (_COLLAPSE**2 if context.shared(intracranial) else 1)
    return _within(context.backend, context.shared(_likeness), limit, context.shared(confidence))


@formula
def _within(be: Backend, distance: Array, limit: float, scale: Array) -> Array:
    return be.xp.sqrt(ratio(be, limit, distance)) * scale[..., None]


@dataclass(frozen=True)
class Duplicate(AutoCriterion):
    """The same signal at places that no gel can join. Flat inputs become that when the data is
    re-referenced: each then holds nothing but the old reference."""

    name: ClassVar[str] = "duplicate"

    def evaluate(self, context: Context) -> Finding:
        need_electrodes(context)
        be, evidence = context.backend, context.shared(_sameness)
        links = evidence * self.sensitivity >= 1
        # Gel can reach far along a chain of electrodes, each near the next.
        joined = reachable(be, links & context.shared(nearby_pairs), 2)
        misfit = head_misfit(be, context.shared(overall))[..., 0]
        return self.finding(
            context,
            "the same signal as {others}, far away: flat before re-referencing, or a copy",
            *_copies(be, context.shared(_likeness), evidence, links, joined, misfit),
            group=first_linked(be, links),
        )


def _closest(be: Backend, distance: Array) -> Array:
    return be.xp.clip(be.xp.min(distance, axis=-1), max=1 / ROUND_OFF)


@formula
def _copies(
    be: Backend, distance: Array, evidence: Array, links: Array, joined: Array, misfit: Array
) -> tuple[Array, Array]:
    """The score and the evidence."""
    xp = be.xp
    best = misfit <= xp.min(xp.where(links, misfit[:, None, :], math.inf), axis=-1)
    original = best & (misfit < _ORIGINAL_MISFIT)
    evidence = xp.max(xp.where(joined, 0.0, evidence), axis=-1)
    return _closest(be, distance), all_of(be, evidence, ~original)


@dataclass(frozen=True)
class GelBridge(AutoCriterion):
    """Nearby electrodes with almost no voltage between them.

    They still record one valid signal, so one is kept: the highest on the head, or else the first
    by name. That does not depend on the data, and so is the same in every run of a sitting.
    """

    name: ClassVar[str] = "bridged"

    def evaluate(self, context: Context) -> Finding:
        need_electrodes(context)
        be, (later, episodes) = context.backend, self._forming(context)
        pairs = (context.shared(_likeness), context.shared(_sameness), context.shared(nearby_pairs))
        links, score, strongest, throughout = _bridges(
            be, *pairs, later, context.usable, self.sensitivity
        )
        group = connected_groups(be, links)
        bad, evidence = _all_but_one(be, links, group, be.asarray(_precedence(context)), strongest)
        shared = (
            be.matmul(be.real(links), be.real(episodes)) > 0 if be.may_have(episodes) else episodes
        )
        return self.finding(
            context,
            "bridged to {others}: remove the gel or sweat between them",
            score,
            evidence,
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
        both = xp.stack([gap, near.excess(be, gap)], axis=2)
        (wide,) = over_time(context, both, round(100 * (1 - LONG)))
        episodes = _collapses(be, both, wide, near.usual(be, gap), seen.valid, self.sensitivity)
        lasting = _by_neighbor(
            be, near.index, episodes, context.shared(residual).closest, seen.valid
        )
        return _by_pair(be, near.index, lasting, context.usable, self.sensitivity), episodes


@formula
def _collapses(
    be: Backend, both: Array, wide: Array, usual: Array, valid: Array, sensitivity: float
) -> Array:
    shrunk = be.xp.max(ratio(be, both, wide), axis=2)
    close = both[:, :, 0, :] < BRIDGE_DISTANCE**0.5 * sensitivity * usual
    return close & (shrunk * _COLLAPSE < sensitivity) & valid


@formula
def _by_neighbor(be: Backend, index: Array, episodes: Array, closest: Array, valid: Array) -> Array:
    slots = be.real(be.arange(index.shape[-1]))[:, None]
    with_slot = episodes[:, :, None, :] & (closest[:, :, None, :] == slots)
    return share(be, with_slot, valid[:, :, None, :]) / (2 * LONG)


@formula
def _by_pair(be: Backend, index: Array, lasting: Array, usable: Array, sensitivity: float) -> Array:
    is_peer = index[..., None] == be.arange(usable.shape[-1])
    pairs = be.xp.max(be.xp.where(is_peer, lasting[..., None], 0.0), axis=2) / sensitivity
    return pairs * be.real(usable[..., None] & usable[:, None, :])


@formula
def _bridges(
    be: Backend, distance: Array, sameness: Array, nearby: Array, later: Array, usable: Array,
    sensitivity: float,
) -> tuple[Array, ...]:  # fmt: skip
    """The links; and each channel's score, its evidence, and whether it is bridged throughout."""
    xp, free = be.xp, usable[..., None] & usable[:, None, :] & nearby
    steady = xp.where(free, sameness, 0.0)
    evidence = xp.maximum(steady, later)
    evidence = xp.maximum(evidence, xp.matrix_transpose(evidence))
    score, throughout = _closest(be, xp.where(free, distance, math.inf)), xp.max(steady, axis=-1)
    return (
        evidence * sensitivity >= 1,
        score,
        xp.max(evidence, axis=-1),
        throughout * sensitivity >= 1,
    )


@formula
def _all_but_one(
    be: Backend, links: Array, group: Array, rank: Array, evidence: Array
) -> tuple[Array, Array]:
    xp, linked = be.xp, be.xp.any(links, axis=-1)
    bad = linked & xp.any(
        (group[:, :, None] == group[:, None, :]) & (rank < rank[:, None]), axis=-1
    )
    return bad, all_of(be, evidence, bad | ~linked)


def _precedence(context: Context) -> np.ndarray:
    """Each channel's rank; the tilt tells mirror images apart."""
    height = np.nan_to_num(context.positions @ [1e-3, 2e-3, 1.0], nan=-math.inf)
    names = np.array([name.rjust(8) for name in context.ch_names])
    return np.argsort(np.lexsort((names, -height)))
