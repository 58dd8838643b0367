"""Channels whose signal does not belong where they are: wrong size, sign, place or source."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array
from gpubad._common.checks import listing
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.correlation import (
    connected_groups,
    correlation_of,
    diagonal,
    difference_variance,
    off_diagonal,
)
from gpubad._numerics.moments import masked_mean, ratio
from gpubad._numerics.quantiles import median
from gpubad._spatial.geometry import is_placed
from gpubad._spatial.neighbors import nearest_sensors, neighbor_values, to_adjacency
from gpubad.criteria._auto.base import AutoCriterion, all_of
from gpubad.criteria._auto.neighborhood import Neighborhood, neighborhood
from gpubad.criteria._auto.residual import residual
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._electrical import BRIDGE_DISTANCE, need_electrodes, relative_distances
from gpubad.criteria._protocol import CannotRun, Context, Finding

# Above this correlation with its neighbours, a channel still carries their signal.
_CONNECTED = 0.6


def _too_loud(context: Context, near: Neighborhood) -> Array:
    return all_of(context, near.gain / 2.1, near.misfit / 2) * near.confidence


def _too_weak(context: Context, near: Neighborhood) -> Array:
    """Beside the reference a channel is small too. But it fits, it keeps its own activity, and
    that activity spoils its correlation, which a mere loss of gain does not."""
    be, xp = context.backend, context.xp
    own_activity = xp.where(
        near.correlation > _CONNECTED, 0.7 * near.usual_residual, 0.15 * near.usual_residual
    )
    unnatural = xp.maximum(near.misfit / 1.4, ratio(be, own_activity, near.amplitude))
    scaled_copy = all_of(context, near.correlation / 0.85, ratio(be, 0.35, near.gain))
    unnatural = xp.maximum(unnatural, scaled_copy)
    limit = xp.clip(0.55 * near.correlation, min=0.33, max=0.47)
    return all_of(context, ratio(be, limit, near.gain), unnatural) * near.confidence


@dataclass(frozen=True)
class Loud(AutoCriterion):
    """The neighbours' signal, much larger."""

    name: ClassVar[str] = "loud"

    def evaluate(self, context: Context) -> Finding:
        near = context.shared(neighborhood)
        reason = "too loud, {score:.1f} times its neighbours: check the gain and the contact"
        return self.verdict(
            context, near.gain, reason, _too_loud(context, near), near.correlation > _CONNECTED
        )


@dataclass(frozen=True)
class Weak(AutoCriterion):
    """Much smaller than its neighbours."""

    name: ClassVar[str] = "weak"

    def evaluate(self, context: Context) -> Finding:
        near = context.shared(neighborhood)
        reason = "too weak, {score:.2f} of its neighbours: check the gain and the lead"
        return self.verdict(context, near.gain, reason, _too_weak(context, near))


@dataclass(frozen=True)
class Inverted(AutoCriterion):
    """The neighbours' signal, upside down."""

    name: ClassVar[str] = "inverted"

    def evaluate(self, context: Context) -> Finding:
        if context.ch_type != "eeg":
            raise CannotRun("applies to scalp EEG; elsewhere polarity turns between sensors")
        be, xp = context.backend, context.xp
        near = context.shared(neighborhood)
        r = near.correlation
        evidence = all_of(context, -r / 0.35, near.misfit / 1.5)
        if near.peers.sign is not None:
            # Without positions: it opposes all its neighbours, and they agree with theirs.
            pairs = xp.take_along_axis(
                correlation_of(be, near.covariance), near.peers.index, axis=-1
            )
            typical = median(be, pairs)
            agree = median(be, neighbor_values(be, typical, near.peers.index))
            lone = all_of(context, -xp.max(pairs, axis=-1) / 0.6, agree / 0.6)
            r, evidence = xp.where(near.placed, r, typical), xp.where(near.placed, evidence, lone)
        reason = "inverted (r = {score:.2f} with its neighbours): check the polarity of its input"
        return self.verdict(context, r, reason, xp.clip(evidence, min=0.0) * near.confidence)


@dataclass(frozen=True)
class Swapped(AutoCriterion):
    """Two channels that each fit the other's place much better than their own."""

    name: ClassVar[str] = "swapped"

    def evaluate(self, context: Context) -> Finding:
        placed = is_placed(context.positions)
        if context.ch_type != "eeg" or placed.sum() < 12:
            raise CannotRun("needs the positions of at least 12 scalp electrodes; pass positions=")
        if not placed.all():
            names = listing(np.array(context.ch_names)[~placed], most=len(placed))
            context.skip(self.name, f"not run on {names}: no position; pass positions=")
        be, xp = context.backend, context.xp
        near = context.shared(neighborhood)
        products = be.matmul(near.signal, xp.matrix_transpose(near.predicted))
        powers = (
            diagonal(be, near.covariance)[..., None]
            + be.vecdot(near.predicted, near.predicted)[:, None, :]
        )
        # cost[i, j]: how far channel i is from what the neighbours of place j predict.
        cost = xp.sqrt(xp.clip(powers - 2 * products, min=0.0) + 30 * be.eps * powers)
        better = ratio(be, diagonal(be, cost)[..., None], cost)
        free = context.usable & near.placed
        pairs = free[:, :, None] & free[:, None, :] & off_diagonal(be, context.shape[1])
        # A channel that is bad in another way fits nowhere, however much better than at home.
        usual = median(be, diagonal(be, cost), near.peers.trusted)[:, None, None]
        size = xp.sqrt(powers)
        fits = (better > 1.1) & ((cost < 2.5 * usual) | (cost < 0.6 * size))
        gain = xp.where(
            pairs & fits & xp.matrix_transpose(fits),
            xp.sqrt(better * xp.matrix_transpose(better)),
            0.0,
        )
        partner = xp.argmax(gain, axis=-1)
        own = be.arange(context.shape[1])
        mutual = xp.take_along_axis(partner, partner, axis=-1) == own
        score = xp.max(gain, axis=-1)
        # Nearby channels help to predict each other, which flatters a swap between them.
        nearby = to_adjacency(nearest_sensors(context.positions, min(14, len(placed) // 3)))
        close = be.real(
            xp.any(be.asarray(nearby | nearby.T) & (partner[..., None] == own), axis=-1)
        )
        misfit = xp.sqrt(near.misfit * xp.take_along_axis(near.misfit, partner, axis=-1))
        return self.verdict(
            context, score, "swapped with {others}: check the two plugs",
            score / (1.28 + 0.7 * close) * near.confidence, misfit / (1 + 0.6 * close), mutual,
            group=xp.where(mutual, xp.minimum(partner, own), own),
        )  # fmt: skip


@dataclass(frozen=True)
class GelBridge(AutoCriterion):
    """Electrodes with almost no voltage between them.

    They still record one valid signal, so the member that fits its place best is kept.
    """

    name: ClassVar[str] = "bridged"

    def evaluate(self, context: Context) -> Finding:
        need_electrodes(context)
        be, xp = context.backend, context.xp
        near = context.shared(neighborhood)
        distance = relative_distances(context, near.covariance)
        # Two channels that are merely tiny are close too, but do not correlate.
        distance = xp.where(correlation_of(be, near.covariance) > 0.9, distance, math.inf)
        evidence = xp.sqrt(ratio(be, BRIDGE_DISTANCE, distance)) * near.confidence[..., None]
        links = evidence * self.sensitivity >= 1
        group = connected_groups(be, links | xp.matrix_transpose(links))
        together = group[:, :, None] == group[:, None, :]
        misfit = xp.where(
            together, _distance_from_peers(context, near, together)[:, None, :], math.inf
        )
        kept = xp.any(links, axis=-1) & (xp.argmin(misfit, axis=-1) == be.arange(context.shape[1]))
        closest = xp.clip(xp.min(distance, axis=-1), max=1e3)
        reason = "bridged to {others}: remove the gel or sweat between them"
        return self.verdict(context, closest, reason, xp.max(evidence, axis=-1), ~kept, group=group)


def _distance_from_peers(context: Context, near: Neighborhood, together: Array) -> Array:
    """The mean electrical distance to the neighbours outside the channel's own group."""
    be, xp = context.backend, context.xp
    outside = ~xp.take_along_axis(together, near.peers.index, axis=-1)
    distance = xp.take_along_axis(
        difference_variance(be, near.covariance), near.peers.index, axis=-1
    )
    return masked_mean(be, distance, outside)


@dataclass(frozen=True)
class Disconnected(AutoCriterion):
    """A signal of its own, unrelated to its neighbours', that no other fault explains.

    Its window scores are every channel's residual, as a multiple of the usual one.
    """

    name: ClassVar[str] = "disconnected"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        near = context.shared(neighborhood)
        r = near.correlation
        usual = median(be, r, near.peers.trusted)[:, None]
        # Where healthy channels correlate little, as in a sparse montage, a low r says little.
        unrelated = ratio(be, 1 - r, xp.clip(2 * (1 - usual), min=0.7))
        if context.ch_type not in MEG_TYPES:
            # Beside the reference a channel correlates poorly too, but it is small and it fits.
            limit = 1.8 * xp.clip(ratio(be, 0.85, near.gain), min=1.0, max=1.6)
            unrelated = xp.minimum(unrelated, near.misfit / limit)
        alien = all_of(context, (1 - near.local_correlation) / 0.4, near.misfit / 3.6)
        evidence = xp.maximum(xp.maximum(unrelated, alien), near.misfit / 7) * near.confidence
        evidence = xp.maximum(evidence, _too_loud(context, near))
        reason = "unrelated to its neighbours (r = {score:.2f}): probably off the scalp; reseat it"
        seen, rest = context.shared(survey), context.shared(residual)
        each = ratio(
            be,
            rest.low,
            median(be, median(be, rest.low, seen.valid), near.peers.trusted)[:, None, None],
        )
        return self.verdict(
            context, r, reason, evidence, windows=seen.windows, window_scores=each, neutral=None
        )
