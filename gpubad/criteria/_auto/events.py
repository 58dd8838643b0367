"""Faults that come as brief events: pops, and moments of lost contact."""

from dataclasses import dataclass
from typing import ClassVar

from gpubad._backend import Array
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import percentiles
from gpubad._numerics.rolling import rolling
from gpubad.criteria._auto.base import (
    FEWEST_EVENTS,
    AutoCriterion,
    all_of,
    face_allowance,
    recurrence,
    with_edges,
)
from gpubad.criteria._auto.changes import steadied
from gpubad.criteria._auto.overall import densities, overall, thinned_out
from gpubad.criteria._auto.peers import astray, peers
from gpubad.criteria._auto.residual import residual
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._protocol import Context, Finding

# A channel's calm level is this percentile of its windows ...
_CALM = 30
# ... and never under this share of the usual residual, or round-off would make events.
_LEAST_CALM = 0.1


def _alone(context: Context, value: Array) -> tuple[Array, Array]:
    """A window's `value` over the channel's calm level, and over its neighbours' at that time."""
    be, xp = context.backend, context.xp
    near, valid = context.shared(peers), thinned_out(context, context.shared(survey).valid)
    (calm,) = percentiles(be, thinned_out(context, value), valid, _CALM)
    usual = near.usual(context, calm)
    floor = _LEAST_CALM * context.shared(overall).usual_residual[..., None]
    calm = xp.maximum(xp.maximum(calm, usual), floor)
    # A neighbour that is noisy all the time must not hide the event.
    loudest = xp.max(near.gather(context, value - (calm - usual)), axis=2)
    return ratio(be, value, calm), ratio(be, value, xp.maximum(loudest, usual))


def _episodes(found: Array, recurring: Array, alone: float) -> Array:
    """Every event of a channel that they make bad, and else those that reach `alone`."""
    return (found >= alone) | ((found >= 1) & (recurring >= 1)[..., None])


# A pop is this many times the channel's calm jumps, its neighbours' jumps, and the unrest around
# it: a burst of muscle goes on, also past the window's edge, and a pop is over at once.
_POP_OWN, _POP_LOCAL, _POP_BRIEF = 3.0, 2.2, 6.5
# A blink is steep too, but no one step makes this share of it, and the neighbours see its shape.
_ABRUPT, _ECHO = 0.45, 0.7
# Pops spoil a channel in 4% of its windows and five times, or large ones in 2% and three times.
# Only a large one is an episode by itself.
_LARGE_POP = 1.3
_POPS_RECUR = ((0.04, 5, 1.0), (0.02, FEWEST_EVENTS, _LARGE_POP))


@dataclass(frozen=True)
class Pops(AutoCriterion):
    """Sudden jumps that the neighbours do not share."""

    name: ClassVar[str] = "pops"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen, rest = context.shared(survey), context.shared(residual)
        own, local = _alone(context, rest.jump)
        unrest = rolling(be, rest.unrest, 3, lambda around: xp.max(around, axis=1))
        each = all_of(
            context,
            own / _POP_OWN,
            local / _POP_LOCAL,
            ratio(be, rest.jump, _POP_BRIEF * unrest),
            (rest.jump > _ABRUPT * rest.extent) & (xp.abs(rest.echo) < _ECHO) & seen.valid,
        )
        evidence, found = recurrence(context, each, *_POPS_RECUR), each * self.sensitivity
        pops = _episodes(found, evidence * self.sensitivity, _LARGE_POP)
        reason = "pops in {score:.0f} windows: unstable contact; add gel or replace the electrode"
        return self.verdict(
            context, reason, be.count(pops), evidence,
            window_scores=each, bad_windows=with_edges(context, pops),
        )  # fmt: skip


# A burst is this many times the channel's calm residual, and its neighbours' at that time.
_BURST_OWN, _BURST_LOCAL = 3.0, 2.0
# Muscle is strongest above 20 Hz; what a loose electrode picks up has this density below it.
_NOT_MUSCLE = 0.7
# Under this many channels, no neighbour is near enough to see a blink at a similar size. But all
# see its shape, so a burst must lack that echo, and be larger by the third figure.
_SPARSE, _SPARSE_ECHO, _SPARSE_MARGIN = 32, 0.3, 1.3
# Bursts spoil a channel in a quarter of its windows, or large ones in 8%.
_BURSTS_RECUR = ((0.25, FEWEST_EVENTS, 1.0), (0.08, FEWEST_EVENTS, 1.5))
# A lone burst makes the channel unusable at that time from this evidence.
_LONE_BURST = 1.5


# A channel that is closer than usual to its neighbours, as in a bridge, is held to this share.
_LEAST_USUAL = 0.85
# A window in which a channel is this far astray, and has lost this share of its signal, is a lapse.
_LAPSE, _LAPSE_LOST = 1.78, 0.55


def _lapses(context: Context) -> Array:
    """The evidence in each window that the channel alone has lost its place's signal."""
    be, xp = context.backend, context.xp
    near, rest, valid = (
        context.shared(peers),
        context.shared(residual),
        context.shared(survey).valid,
    )
    if near.head is None:
        return xp.zeros_like(rest.lost)
    relative = steadied(context, rest.unexplained)
    (calm,) = percentiles(
        be, thinned_out(context, relative), thinned_out(context, valid)[:, :, None, :], _CALM
    )
    misfit = xp.min(
        ratio(be, relative, xp.maximum(calm, _LEAST_USUAL * near.usual(context, calm))), axis=2
    )
    each = astray(context, misfit, rest.lost) * context.shared(overall).hiding[..., None]
    # One channel's lapse spoils its neighbours' predictions too, but less.
    return all_of(
        context,
        each / _LAPSE,
        each >= xp.max(near.gather(context, each), axis=2),
        valid,
        rest.lost > _LAPSE_LOST,
    )


@dataclass(frozen=True)
class Bursts(AutoCriterion):
    """Parts company with its neighbours for moments, again and again."""

    name: ClassVar[str] = "intermittent"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        seen, rest = context.shared(survey), context.shared(residual)
        own, local = _alone(context, rest.low)
        low, mid = densities(context, rest.low, rest.mid)
        each = all_of(
            context, own / _BURST_OWN, local / _BURST_LOCAL, low > _NOT_MUSCLE * mid, seen.valid
        )
        if context.shape[1] < _SPARSE:
            each = xp.where(rest.echo < _SPARSE_ECHO, each / _SPARSE_MARGIN, 0.0)
        each = xp.maximum(each, _lapses(context)) / context.shared(face_allowance)
        evidence, found = recurrence(context, each, *_BURSTS_RECUR), each * self.sensitivity
        bursts = _episodes(found, evidence * self.sensitivity, _LONE_BURST)
        reason = "loses contact in {score:.0%} of windows: secure the electrode and its lead"
        return self.verdict(
            context, reason, share(be, found >= 1, seen.valid), evidence,
            window_scores=each, bad_windows=with_edges(context, bursts),
        )  # fmt: skip
