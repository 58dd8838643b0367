"""Channels that carry one signal: gel bridges, and copies."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import (
    correlation_of,
    first_linked,
    reachable,
)
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle, percentiles
from gpubad._numerics.rolling import rolling_median
from gpubad._spatial.geometry import distances
from gpubad._spatial.splines import cache
from gpubad.criteria._auto.base import AutoCriterion
from gpubad.criteria._auto.exact.sample import Sample, nearby_pairs, sample
from gpubad.criteria._auto.sections import intracranial, judged
from gpubad.criteria._auto.verdict import LASTING, verdict
from gpubad.criteria._electrical import BRIDGE_DISTANCE, need_electrodes, relative_distances
from gpubad.criteria._protocol import Context, Finding

# Two channels that are merely tiny are close too, but do not correlate like this.
_SAME_SIGNAL = 0.9
# A bridge leaves the amplifier's noise, however close the electrodes are, and honest pairs have
# less between them on a denser cap. So from one count to the other the limit rises this many times.
_DENSE_CAPS, _WHEN_DENSE = (64, 128), 4.0
# Electrodes that are off the scalp may share a pickup. They must be this many times closer still.
_IF_OFF = 30.0
# A bridge that forms later shrinks the voltage between two electrodes at least this many times.
_COLLAPSE = 4.0
# A few seconds scatter, so the voltage must then be under this share of the limit.
_SCATTERED = 0.6
# The median of this many windows shows what lasts four seconds, and no single blink.
_SMOOTHING = 7
# Gel joins no chain of more than 2**4 electrodes, each bridged to the next alone.
_DOUBLINGS = 4
_FARTHEST = 1e4


def _limit(context: Context) -> float:
    if context.shared(intracranial):  # two contacts in white matter or fluid are nearly alike too
        return BRIDGE_DISTANCE / _COLLAPSE**2
    return BRIDGE_DISTANCE * np.interp(context.shape[1], _DENSE_CAPS, (1, _WHEN_DENSE)).item()


def _limits(context: Context) -> Array:
    """For each pair. A field differs by the square of the distance, so two electrodes that sit
    closer than is usual on a dense cap lose that much of its allowance."""
    limit = _limit(context)

    def squeezed() -> tuple[np.ndarray]:
        apart = distances(context.positions)
        apart = np.where(apart > 0, apart, np.inf)  # also without a position
        closest = apart.min(axis=1)
        usual = np.median(closest[closest < np.inf]) if closest.min() < np.inf else 1.0
        shares = np.minimum(apart / usual, 1) ** 2
        return (np.maximum(limit * shares, min(limit, BRIDGE_DISTANCE)),)

    (limits,) = cache.get(("bridge limits", limit, context.positions.tobytes()), squeezed)
    return context.backend.asarray(limits)


def _pairs(context: Context, sensitivity: float) -> tuple[Array, Array]:
    """(items, channels, channels): electrical distances, infinite where signals plainly differ,
    and the badness of each pair."""
    be, some = context.backend, context.shared(sample)
    covariance = be.gram(context.xp.reshape(some.calm, (*context.shape[:2], -1)))
    distance = relative_distances(context, covariance, context.usable, some.trusted)
    r = correlation_of(be, covariance)
    return _where_alike(be, some, distance, r, _limits(context), float(sensitivity))


@formula
def _where_alike(
    be: Backend, some: Sample, distance: Array, r: Array, limit: Array, sensitivity: float
) -> tuple[Array, Array]:
    # The channels of a weak group are close only because they are small.
    xp, weak, off = be.xp, some.has(be, "weak"), some.has(be, "disconnected", "dead")
    is_alike = (r > _SAME_SIGNAL) & ~(weak[..., None] & weak[:, None, :])
    distance = xp.where(is_alike, distance, math.inf)
    effective = xp.where(off[..., None] & off[:, None, :], _IF_OFF * distance, distance)
    # Too few good channels do not show what is usual between two.
    effective = xp.where(
        be.count(some.trusted)[:, None, None] < 4, _COLLAPSE * effective, effective
    )
    return distance, xp.sqrt(ratio(be, limit, effective)) * some.confidence[..., None] * sensitivity


def _closest(be: Backend, distance: Array) -> Array:
    return be.xp.clip(be.xp.min(distance, axis=-1), max=_FARTHEST)


@dataclass(frozen=True)
class Duplicate(AutoCriterion):
    """The same signal at places that no gel can join. Flat inputs become that when the data is
    re-referenced: each then holds nothing but the old reference."""

    name: ClassVar[str] = "duplicate"

    def evaluate(self, context: Context) -> Finding:
        need_electrodes(context)
        be, (distance, badness) = context.backend, context.shared(_pairs, self.sensitivity)
        nearby, group = _links(be, badness, context.shared(nearby_pairs))
        # Gel can reach far along a chain of electrodes, each near the next.
        joined = reachable(be, nearby, 2)
        return self.finding(
            context,
            "the same signal as {others}, far away: flat before re-referencing, or a copy",
            *_copies(be, distance, badness, joined, context.shared(verdict, 1.0).badness),
            group=group,
        )


@formula
def _links(be: Backend, badness: Array, nearby: Array) -> tuple[Array, Array]:
    """Those between nearby channels, and the groups of all."""
    return (badness >= 1) & nearby, first_linked(be, badness >= 1)


@formula
def _copies(
    be: Backend, distance: Array, badness: Array, joined: Array, misfit: Array
) -> tuple[Array, Array]:
    """The score and the badness. The one that fits its place best, and well, is the original."""
    xp = be.xp
    best = misfit <= xp.min(xp.where(badness >= 1, misfit[:, None, :], math.inf), axis=-1)
    badness = xp.max(xp.where(joined, 0.0, badness), axis=-1)
    return _closest(be, distance), xp.where(best & (misfit < 1), 0.0, badness)


@dataclass(frozen=True)
class GelBridge(AutoCriterion):
    """Nearby electrodes with almost no voltage between them.

    They still record one valid signal, so one is kept: the highest on the head, or else the first
    by name. That does not depend on the data, and so is the same in every run of a sitting.
    """

    name: ClassVar[str] = "bridged"

    def evaluate(self, context: Context) -> Finding:
        need_electrodes(context)
        be, (partner, later, episodes) = context.backend, self._forming(context)
        pairs = (*context.shared(_pairs, self.sensitivity), context.shared(nearby_pairs))
        links, score, strongest, throughout = _bridges(be, *pairs, partner, later, context.usable)
        group = first_linked(be, reachable(be, links, _DOUBLINGS))
        badness = _all_but_one(be, links, group, be.asarray(_precedence(context)), strongest)
        return self.finding(
            context,
            "bridged to {others}: remove the gel or sweat between them",
            score,
            badness,
            group=group,
            bad_windows=_while_bridged(be, episodes, partner, throughout, badness),
        )

    def _forming(self, context: Context) -> tuple[Array, Array, Array]:
        """For bridges that last part of the time: each channel's partner, badness and windows."""
        be, xp, found = context.backend, context.xp, context.shared(judged)
        valid, closest = found.seen.valid, found.timeline.closest
        if len(found.seen.windows) < 2 * _SMOOTHING or context.shared(intracranial):
            none = be.full(context.shape[:2], 0.0)
            return none, none, xp.zeros_like(found.seen.silent)
        gap = rolling_median(be, found.timeline.gap, _SMOOTHING)
        trusted = context.shared(sample).trusted
        usual = middle(be, xp.matrix_transpose(gap), trusted[:, None, :])[:, None, :]
        # In itself and against the channel's other gaps: a seizure widens some or all of them.
        both = _twice(be, gap, rolling_median(be, found.timeline.spacing, _SMOOTHING))
        (wide,) = percentiles(be, both, valid[:, :, None, :], 90)
        limits = (
            _SCATTERED * _limit(context) ** 0.5 * self.sensitivity,
            self.sensitivity / _COLLAPSE,
        )
        episodes = _collapses(be, both, wide, usual, valid, found.timeline.odds, *limits)
        partner = middle(be, closest, episodes)
        return partner, _lasting(be, episodes, closest, partner, valid), episodes


@formula
def _twice(be: Backend, gap: Array, spacing: Array) -> Array:
    return be.xp.stack([gap, ratio(be, gap, spacing)], axis=2)


@formula
def _collapses(
    be: Backend,
    both: Array,
    wide: Array,
    usual: Array,
    valid: Array,
    odds: Array,
    close: float,
    shrunk: float,
) -> Array:
    """Channels that fall silent together are close too, but then the network finds them faulty."""
    has_shrunk = be.xp.max(ratio(be, both, wide), axis=2) < shrunk
    return has_shrunk & (both[:, :, 0, :] < close * usual) & valid & (odds < 0)


@formula
def _lasting(be: Backend, episodes: Array, closest: Array, partner: Array, valid: Array) -> Array:
    return share(be, episodes & (closest == partner[..., None]), valid) / LASTING


@formula
def _bridges(
    be: Backend,
    distance: Array,
    badness: Array,
    nearby: Array,
    partner: Array,
    later: Array,
    usable: Array,
) -> tuple[Array, ...]:
    """The links; and each channel's score, its badness, and whether it is bridged throughout."""
    xp, both_usable = be.xp, usable[..., None] & usable[:, None, :]
    steady = xp.where(both_usable & nearby, badness, 0.0)
    is_partner = partner[..., None] == be.real(be.arange(usable.shape[-1]))
    either = xp.maximum(steady, xp.where(is_partner & both_usable, later[..., None], 0.0))
    either = xp.maximum(either, xp.matrix_transpose(either))
    score = _closest(be, xp.where(both_usable & nearby, distance, math.inf))
    return either >= 1, score, xp.max(either, axis=-1), xp.max(steady, axis=-1) >= 1


@formula
def _all_but_one(be: Backend, links: Array, group: Array, rank: Array, badness: Array) -> Array:
    xp = be.xp
    yields = xp.any((group[:, :, None] == group[:, None, :]) & (rank < rank[:, None]), axis=-1)
    return xp.where(yields | ~xp.any(links, axis=-1), badness, 0.0)


@formula
def _while_bridged(
    be: Backend, episodes: Array, partner: Array, throughout: Array, badness: Array
) -> Array:
    theirs = be.take_rows(episodes, be.xp.astype(partner, be.xp.int64))
    theirs &= be.xp.any(episodes, axis=-1, keepdims=True)
    is_timed = be.xp.any(episodes, axis=-1) & ~throughout
    return (episodes | theirs | ~is_timed[..., None]) & (badness >= 1)[..., None]


def _precedence(context: Context) -> np.ndarray:
    """Each channel's rank; the tilt tells mirror images apart."""
    height = np.nan_to_num(context.positions @ [1e-3, 2e-3, 1.0], nan=-math.inf)
    names = np.array([name.rjust(8) for name in context.ch_names])
    return np.argsort(np.lexsort((names, -height)))
