"""The same measures a few seconds at a time, against each channel's own healthy time."""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import TypeVar

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio
from gpubad._numerics.rolling import rolling_median
from gpubad.criteria._auto.evidence.bands import NOISE, Band
from gpubad.criteria._auto.evidence.levels import CALM, Levels, medians, over_time, thinned_out
from gpubad.criteria._auto.evidence.peers import Peers, eeg_size, peers
from gpubad.criteria._auto.evidence.residual import residual
from gpubad.criteria._protocol import Context

Outcome = TypeVar("Outcome")

#: The median of this many windows shows what lasts four seconds, and no single blink.
SMOOTHING = 7
# A channel that lies closer to its neighbours than this share of the usual is held to this share.
_CLOSEST = 0.7


def _smoothed(context: Context, pick: Callable[[Array], Array]) -> Levels:
    """At the windows that `pick` takes. `gain` holds the size itself, and then against the head."""
    be, xp = context.backend, context.xp
    near, rest, usual = context.shared(peers), context.shared(residual), context.shared(medians)
    valid, each = pick(rest.seen.valid), [pick(x) for x in rest.graded]
    if be.may_have(lambda: ~valid):
        each = [
            xp.where(valid if x.ndim == 3 else valid[:, :, None, :], x, instead)
            for x, instead in zip(each, usual, strict=True)
        ]
    smoothed = be.map(lambda x: rolling_median(be, x, SMOOTHING), each)
    size, left, regressed, echo, unexplained, lost, r = smoothed
    # One jump moves the mean across several windows, and must not pass for wander.
    wander = rolling_median(be, each[1][:, :, Band.SLOW :, :], 2 * SMOOTHING + 1)
    left = xp.concat([left[:, :, : Band.SLOW, :], wander], axis=2)
    own = xp.concat([regressed, left[:, :, Band.MID :, :]], axis=2)
    eeg = context.shared(eeg_size)[..., None, None]
    return Levels(
        _excess(be, near, own, near.usual(be, own)),
        ratio(be, own, eeg),
        ratio(be, left, eeg),
        echo,
        xp.stack([size, ratio(be, size, near.usual(be, ratio(be, size, usual[0])))]),
        ratio(be, size, near.usual(be, left[:, :, : Band.HIGH, :])),
        near.excess(be, unexplained),
        lost,
        r,
    )


@formula
def _excess(be: Backend, near: Peers, own: Array, usual: Array) -> Array:
    # Neighbours that hiss or hum at the same time are no excuse.
    return ratio(be, own, be.xp.where(be.constant(NOISE), usual, near.expected(be, own, usual)))


def _healthy_time(context: Context) -> tuple[Levels, list[Array]]:
    """Some windows, and each channel's healthy excess, misfit, loss and sizes in them: of the
    levels at which it spends time, the nearest to what its place leads one to expect."""
    xp, some = context.xp, _smoothed(context, partial(thinned_out, context))
    nearby, healthy = context.shared(peers).nearby(context.backend, context.shared(medians)[0]), []
    measures = (some.excess, some.misfit, some.lost, *xp.unstack(some.gain))
    ranges = context.backend.map(lambda x: over_time(context, x, CALM, 100 - CALM), measures)
    for (calm, lively), ideal in zip(ranges, (1.0, 1.0, 0.0, nearby, nearby), strict=True):
        healthy.append(xp.minimum(xp.clip(calm, min=ideal), lively))
    return _against(context, some, healthy), healthy


def _against(context: Context, now: Levels, healthy: list[Array]) -> Levels:
    be, (excess, *others) = context.backend, healthy
    gain, misfit, lost = _changes(be, now.gain, now.misfit, now.lost, others)
    excess = ratio(be, now.excess, be.xp.clip(excess, min=_CLOSEST))
    return now._replace(excess=excess, gain=gain, misfit=misfit, lost=lost)


@formula
def _changes(
    be: Backend, gain: Array, misfit: Array, lost: Array, healthy: list[Array]
) -> tuple[Array, Array, Array]:
    xp, (usual_misfit, usual_loss, *sizes) = be.xp, healthy
    # A channel has changed only as far as it has both in itself and against the head.
    both = [ratio(be, *pair) for pair in zip(xp.unstack(gain), sizes, strict=True)]
    gain = xp.minimum(xp.clip(xp.minimum(*both), min=1.0), xp.maximum(*both))
    return gain, ratio(be, misfit, xp.clip(usual_misfit, min=_CLOSEST)), lost - usual_loss


def passing(context: Context) -> Levels | None:
    """Against each channel's healthy time, at the windows of `thinned_out`. None for short data."""
    enough = len(context.shared(residual).seen.windows) >= 2 * SMOOTHING
    return context.shared(_healthy_time)[0] if enough else None


def map_stretches(context: Context, function: Callable[[Levels], Outcome]) -> list[Outcome]:
    """`function` of the same at all windows, as many at a time as fit a tile. It may run on several
    threads, and so must use only what is `shared` already."""
    some, healthy = context.shared(_healthy_time)
    count, taken = len(context.shared(residual).seen.windows), some.correlation.shape[-1]
    step = max(taken // 2, context.tile // math.prod(some.excess.shape[:3]) // len(some))

    def apply(first: int) -> Outcome:
        start, stop = max(0, first - SMOOTHING), min(count, first + step + SMOOTHING)
        now = _smoothed(context, itemgetter((..., slice(start, stop))))
        inner = slice(first - start, min(first + step, stop) - start)
        return function(Levels(*(x[..., inner] for x in _against(context, now, healthy))))

    return list(context.backend.map(apply, range(0, count, step)))
