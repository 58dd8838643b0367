"""The residual's measures as multiples of what is expected: overall, and seconds at a time."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import percentiles
from gpubad._numerics.rolling import rolling_median
from gpubad.criteria._auto.evidence.bands import FAST, Band
from gpubad.criteria._auto.evidence.peers import eeg_size, peers
from gpubad.criteria._auto.evidence.residual import residual
from gpubad.criteria._auto.evidence.sample import CALM
from gpubad.criteria._protocol import Context

# More windows than this make no median steadier.
_MOST_WINDOWS = 240
#: The median of this many windows shows what lasts four seconds, and no single blink.
SMOOTHING = 7
#: A residual under this share of the signal is round-off between copies.
ROUND_OFF = 1e-4
# Steady noise is at most this many times larger in a usual window than in a calm one.
_STEADY = 1.2
# A channel that lies closer to its neighbours than this share of the usual is held to this share.
_CLOSEST = 0.7


class Levels(NamedTuple):
    """Arrays are (items, channels, bands, times), with the bands of `Residual`."""

    #: What no prediction explains: as a multiple of what is expected, and of the usual EEG.
    excess: Array
    strength: Array
    #: What the neighbours' median alone leaves, as a multiple of the usual EEG, and its echo.
    left: Array
    echo: Array
    #: The channel's size as a multiple of what is expected, and of what the median usually leaves.
    gain: Array
    activity: Array
    #: What the whole head leaves, as a multiple of what is expected.
    misfit: Array
    lost: Array
    #: (items, channels, times)
    correlation: Array


def over_time(context: Context, x: Array, *percents: int) -> list[Array]:
    """Percentiles of the valid windows, each with a last axis of one."""
    be, valid = context.backend, context.shared(residual).seen.valid
    if x.shape[-1] > _MOST_WINDOWS:
        # One from each stretch, at uneven places: an even step could lock onto a stimulus.
        stretch = np.arange(_MOST_WINDOWS)
        places = (stretch + stretch * (5**0.5 - 1) / 2 % 1) * (x.shape[-1] / _MOST_WINDOWS)
        chosen = be.asarray(places.astype(np.int64))
        x, valid = (context.xp.take(own, chosen, axis=-1) for own in (x, valid))
    return percentiles(be, x, valid if x.ndim == 3 else valid[:, :, None, :], *percents)


def smoothed(context: Context, x: Array) -> Array:
    """A running median, with each channel's usual value in bad segments."""
    be, valid = context.backend, context.shared(residual).seen.valid
    if be.may_have(lambda: ~valid):
        (usual,) = over_time(context, x, 50)
        x = context.xp.where(valid if x.ndim == 3 else valid[:, :, None, :], x, usual)
    return rolling_median(be, x, SMOOTHING)


def steadied(context: Context, x: Array) -> Array:
    """`x` (items, channels, bands, windows) without the ups and downs of the head as a whole."""
    be, (usual,) = context.backend, over_time(context, x, 50)
    return ratio(be, x, context.shared(peers).usual(context, ratio(be, x, usual)))


def least_changed(context: Context, factors: Array) -> Array:
    """Of factors along axis 2, the one nearest to 1; or 1, if they lie on both sides of it."""
    xp = context.xp
    return xp.minimum(xp.clip(xp.min(factors, axis=2), min=1.0), xp.max(factors, axis=2))


def head_misfit(context: Context, levels: Levels) -> Array:
    """In the EEG band where it is least: blinks and alpha bend the prediction in one band."""
    return context.xp.min(levels.misfit[:, :, Band.THETA : Band.MID, :], axis=2)


def _with_regression(context: Context, left: Array, regressed: Array) -> Array:
    return context.xp.concat([regressed, left[:, :, Band.MID :, :]], axis=2)


def overall(context: Context) -> Levels:
    be, xp = context.backend, context.xp
    near, rest = context.shared(peers), context.shared(residual)
    measures = (rest.size, rest.echo, rest.regressed, rest.unexplained, rest.lost, rest.correlation)
    size, echo, regressed, unexplained, lost, r = (over_time(context, x, 50)[0] for x in measures)
    calm, left = over_time(context, rest.left, CALM, 50)
    # Muscle lets up now and then, and noise does not.
    steadiness = xp.where(be.constant(FAST), xp.clip(_STEADY * ratio(be, calm, left), max=1.0), 1.0)
    left = xp.where(be.constant(FAST), calm, left)
    own = _with_regression(context, left, regressed)
    floor = ROUND_OFF * near.usual(context, size[:, :, Band.THETA, None, :])
    eeg = context.shared(eeg_size)[..., None, None] + floor
    # Beside a failed patch, a healthy channel is predicted from farther away.
    remoteness = xp.where(near.trusted, near.remoteness, 1.0)[..., None, None]
    return Levels(
        ratio(be, own * steadiness**2, xp.maximum(near.expected(context, own), floor) * remoteness),
        ratio(be, own, eeg),
        ratio(be, left, eeg),
        echo,
        ratio(be, size + floor, near.nearby(context, size) + floor),
        ratio(be, size, near.usual(context, left[:, :, : Band.HIGH, :])),
        ratio(be, unexplained, xp.maximum(near.expected(context, unexplained), floor)),
        lost,
        r,
    )


def passing(context: Context) -> Levels | None:
    """What a channel has in its own healthy time is expected of it. None for short data."""
    be, xp = context.backend, context.xp
    near, rest = context.shared(peers), context.shared(residual)
    if len(rest.seen.windows) < 2 * SMOOTHING:
        return None
    size, left, regressed, echo, unexplained, lost, r = (smoothed(context, x) for x in rest[1:8])
    # One jump moves the mean across several windows, and must not pass for wander.
    wander = rolling_median(be, rest.left[:, :, Band.SLOW :, :], 2 * SMOOTHING + 1)
    left = xp.concat([left[:, :, : Band.SLOW, :], wander], axis=2)

    def healthy(x: Array, ideal: Array | float) -> Array:
        """Of the levels at which a channel spends time, the one that is nearest to `ideal`."""
        calm, lively = over_time(context, x, CALM, 100 - CALM)
        return xp.minimum(xp.clip(calm, min=ideal), lively)

    def beyond_its_own(x: Array) -> Array:
        # Neighbours that hiss or hum at the same time are no excuse.
        noise = (be.arange(x.shape[2]) >= int(Band.MID)) & (
            be.arange(x.shape[2]) <= int(Band.MAINS)
        )
        excess = ratio(
            be, x, xp.where(noise[:, None], near.usual(context, x), near.expected(context, x))
        )
        return ratio(be, excess, xp.clip(healthy(excess, 1.0), min=_CLOSEST))

    # A channel has changed only if it has both in itself and against the head.
    nearby = near.nearby(context, over_time(context, size, 50)[0])
    changes = [ratio(be, x, healthy(x, nearby)) for x in (size, steadied(context, size))]
    own, eeg = _with_regression(context, left, regressed), context.shared(eeg_size)[..., None, None]
    return Levels(
        beyond_its_own(own),
        ratio(be, own, eeg),
        ratio(be, left, eeg),
        echo,
        least_changed(context, xp.stack(changes, axis=2)),
        ratio(be, size, near.usual(context, left[:, :, : Band.HIGH, :])),
        beyond_its_own(unexplained),
        lost - healthy(lost, 0.0),
        r,
    )
