"""Faults that take two channels: swapped plugs and gel bridges."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._common.checks import listing
from gpubad._numerics.correlation import (
    connected_groups,
    correlation_of,
    diagonal,
    gram,
    off_diagonal,
)
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle, percentiles
from gpubad._spatial.geometry import is_placed
from gpubad._spatial.neighbors import nearest_sensors, to_adjacency
from gpubad._spatial.splines import cache
from gpubad.criteria._auto.base import LONG_IF_GROSS, AutoCriterion, all_of
from gpubad.criteria._auto.changes import changes
from gpubad.criteria._auto.mismatch import parted
from gpubad.criteria._auto.overall import overall
from gpubad.criteria._auto.peers import peers
from gpubad.criteria._auto.residual import beside_alpha, residual
from gpubad.criteria._auto.sample import sample
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._auto.trust import trust
from gpubad.criteria._electrical import BRIDGE_DISTANCE, need_electrodes, relative_distances
from gpubad.criteria._protocol import CannotRun, Context, Finding

# A window in which this share of the channels swell, as in a blink, is turned down.
_SWELLING = 0.1
# Electrodes are nearby within this many places, or a third of a sparse cap.
_NEARBY = 14


class _Signals(NamedTuple):
    """(items, channels, sampled windows, coefficients), with loud windows turned down."""

    own: Array
    predicted: Array


def _signals(context: Context) -> _Signals:
    be, xp = context.backend, context.xp
    some, near = context.shared(sample), context.shared(peers)
    own = beside_alpha(context, some.coefficients)
    power = be.vecdot(own, own)
    louder = ratio(be, power, middle(be, power, some.valid)[..., None])
    ordered = be.sort(xp.matrix_transpose(xp.where(near.trusted[..., None], louder, 0.0)))
    swell = xp.clip(ordered[..., -max(2, int(_SWELLING * context.shape[1]))], min=1.0)
    own = own * xp.where(some.valid, swell[:, None, :] ** -0.5, 0.0)[..., None]
    return _Signals(own, near.predict(context, own))


def _nearby(context: Context) -> Array:
    """(channels, channels); true also where a position is missing."""

    def build() -> tuple[np.ndarray, ...]:
        placed = is_placed(context.positions)
        near = to_adjacency(nearest_sensors(context.positions, min(_NEARBY, len(placed) // 3)))
        return (near | near.T | ~placed | ~placed[:, None],)

    return context.backend.asarray(cache.get(("nearby", context.positions.tobytes()), build)[0])


# Fewer electrodes than this do not predict each other well enough.
_FEWEST_FOR_SWAPS = 12
# Each of the two must fit the other's place at least a little better than its own ...
_BETTER = 1.1
# ... and fit it well: within this multiple of the usual residual, or this share of its size.
_FITS_RESIDUAL, _FITS_SIZE = 2.5, 0.6
# Together they must fit so much better, and misfit so much at home. Nearby channels help to
# predict each other, which flatters a swap between them, so they need the second figure more.
_SWAP_GAIN, _NEARBY_GAIN = 1.28, 0.7
_SWAP_MISFIT, _NEARBY_MISFIT = 1.0, 0.6


@dataclass(frozen=True)
class Swapped(AutoCriterion):
    """Two channels that each fit the other's place much better than their own."""

    name: ClassVar[str] = "swapped"

    def evaluate(self, context: Context) -> Finding:
        placed = is_placed(context.positions)
        if context.ch_type != "eeg" or placed.sum() < _FEWEST_FOR_SWAPS:
            raise CannotRun(
                f"needs the positions of at least {_FEWEST_FOR_SWAPS} scalp electrodes; "
                "pass positions="
            )
        if not placed.all():
            names = listing(np.array(context.ch_names)[~placed], most=len(placed))
            context.skip(self.name, f"not run on {names}: no position; pass positions=")
        be, xp = context.backend, context.xp
        whole, own = context.shared(overall), be.arange(context.shape[1])
        when = _suspect_windows(context)
        cost, size = _costs(context, when)
        better = ratio(be, diagonal(be, cost)[..., None], cost)
        free = context.usable & context.shared(trust).placed & ~whole.detached
        pairs = free[:, :, None] & free[:, None, :] & off_diagonal(be, context.shape[1])
        usual = context.shared(peers).usual(context, diagonal(be, cost))
        # A channel that is bad in another way fits nowhere, however much better than at home.
        well = xp.maximum(_FITS_RESIDUAL * usual[..., None], _FITS_SIZE * size)
        better = xp.where(pairs & (better > _BETTER) & (cost < well), better, 0.0)
        gain = xp.sqrt(better * xp.matrix_transpose(better))
        partner, score = xp.argmax(gain, axis=-1), xp.max(gain, axis=-1)
        mutual = be.take_along(partner, partner) == own
        close = be.real(xp.any(context.shared(_nearby) & (partner[..., None] == own), axis=-1))
        passing = ~xp.all(when, axis=-1)
        misfit = xp.where(passing, ratio(be, diagonal(be, cost), usual), whole.misfit)
        evidence = all_of(
            context,
            score / (_SWAP_GAIN + _NEARBY_GAIN * close) * whole.confidence,
            xp.sqrt(misfit * be.take_along(misfit, partner)) / (_SWAP_MISFIT + _NEARBY_MISFIT * close),
            mutual,
        )
        both = when & be.take_rows(when, partner) & (evidence * self.sensitivity >= 1)[..., None]
        return self.verdict(
            context, "swapped with {others}: check the two plugs", score, evidence,
            group=xp.where(mutual, xp.minimum(partner, own), own), bad_windows=both,
        )  # fmt: skip


def _suspect_windows(context: Context) -> Array:
    """For each channel, the long stretches in which it has left its neighbours; else all time."""
    be, xp = context.backend, context.xp
    seen, evidence = context.shared(survey), context.shared(parted)
    if evidence is None:
        return xp.ones_like(seen.silent)
    away = evidence >= 1
    return away | (share(be, away, seen.valid) < LONG_IF_GROSS / 100)[..., None]


def _costs(context: Context, when: Array) -> tuple[Array, Array]:
    """[i, j]: how far channel i is, in its windows `when`, from what the neighbours of place j
    predict; and the size of the two."""
    be, xp = context.backend, context.xp
    own, predicted = context.shared(_signals)
    chosen = be.real(xp.take(when, context.shared(sample).chosen, axis=-1))
    weights = ratio(be, chosen, xp.sum(chosen, axis=-1, keepdims=True))
    rows = (*context.shape[:2], -1)
    products = be.matmul(
        xp.reshape(own * weights[..., None], rows), xp.matrix_transpose(xp.reshape(predicted, rows))
    )
    powers = be.vecdot(be.vecdot(own, own), weights)[..., None] + be.matmul(
        weights, xp.matrix_transpose(be.vecdot(predicted, predicted))
    )
    round_off = 30 * be.eps * powers
    return xp.sqrt(xp.clip(powers - 2 * products, min=0.0) + round_off), xp.sqrt(powers)


# Two channels that are merely tiny are close too, but do not correlate like this.
_SAME_SIGNAL = 0.9
# A bridge that forms later shrinks the voltage between two electrodes at least this many times.
_COLLAPSE = 3.0
_LARGEST_SCORE = 1e3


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
        whole, whom = context.shared(overall), context.shared(trust)
        own = xp.reshape(context.shared(_signals).own, (*context.shape[:2], -1))
        covariance = gram(be, own)
        distance = relative_distances(context, covariance, context.usable & ~whom.outside)
        possible = (correlation_of(be, covariance) > _SAME_SIGNAL) & context.shared(_nearby)
        distance = xp.where(possible, distance, math.inf)
        evidence = xp.sqrt(ratio(be, BRIDGE_DISTANCE, distance)) * whole.confidence[..., None]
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
        return self.verdict(
            context,
            "bridged to {others}: remove the gel or sweat between them",
            xp.clip(xp.min(distance, axis=-1), max=_LARGEST_SCORE),
            all_of(context, xp.max(evidence, axis=-1), bad | ~xp.any(links, axis=-1)),
            group=group,
            bad_windows=(episodes | shared | throughout[..., None]) & bad[..., None],
        )

    def _forming(self, context: Context) -> tuple[Array, Array]:
        """For bridges that last part of the time: each pair's evidence, and the windows."""
        be, xp = context.backend, context.xp
        seen, change, near = (context.shared(step) for step in (survey, changes, peers))
        if change is None:
            return be.full((1, 1, 1), 0.0), xp.zeros_like(seen.silent)
        (apart,) = percentiles(be, change.gap, seen.valid, 100 - LONG_IF_GROSS)
        limit = xp.minimum(near.usual(context, change.gap) * BRIDGE_DISTANCE**0.5, apart / _COLLAPSE)
        episodes = (change.gap < limit * self.sensitivity) & change.settled & seen.valid
        slots = be.real(be.arange(near.index.shape[-1]))[:, None]
        with_slot = episodes[:, :, None, :] & (context.shared(residual).closest[:, :, None, :] == slots)
        lasting = share(be, with_slot, seen.valid[:, :, None, :]) / (2 * LONG_IF_GROSS / 100)
        is_peer = near.index[..., None] == be.arange(context.shape[1])
        pairs = xp.max(xp.where(is_peer, lasting[..., None], 0.0), axis=2) / self.sensitivity
        usable = context.usable
        return xp.where(usable[..., None] & usable[:, None, :], pairs, 0.0), episodes


def _precedence(context: Context) -> np.ndarray:
    """Each channel's rank; the tilt tells mirror images apart."""
    height = np.nan_to_num(context.positions @ [1e-3, 2e-3, 1.0], nan=-math.inf)
    names = np.array([name.rjust(8) for name in context.ch_names])
    return np.argsort(np.lexsort((names, -height)))
