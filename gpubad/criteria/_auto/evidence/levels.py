"""The residual's measures as multiples of what is expected, over the whole recording."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import midmean, percentiles
from gpubad.criteria._auto.evidence.bands import FAST, NOISE, Band, Bands
from gpubad.criteria._auto.evidence.peers import Peers, eeg_size, peers
from gpubad.criteria._auto.evidence.residual import residual
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._protocol import Context

# More windows than this make no median steadier.
_MOST_WINDOWS = 240
#: The percentile of a channel's windows that shows its calm level; the lively one is as far up.
CALM = 20
#: A residual is round-off under this share of the signal, and has a field from this echo.
ROUND_OFF, FIELD = 1e-4, 0.35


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


def thinned_out(context: Context, x: Array) -> Array:
    """Enough of the windows for a statistic of the whole recording."""
    if x.shape[-1] <= _MOST_WINDOWS:
        return x
    # One from each stretch, at uneven places: an even step could lock onto a stimulus's period.
    stretch = np.arange(_MOST_WINDOWS)
    places = (stretch + stretch * (5**0.5 - 1) / 2 % 1) * (x.shape[-1] / _MOST_WINDOWS)
    return context.xp.take(x, context.backend.asarray(places.astype(np.int64)), axis=-1)


def over_time(context: Context, x: Array, *percents: int) -> list[Array]:
    """Percentiles of the valid windows, each with a last axis of one."""
    valid = thinned_out(context, context.shared(residual).seen.valid)
    valid = valid if x.ndim == 3 else valid[:, :, None, :]
    return percentiles(context.backend, thinned_out(context, x), valid, *percents)


def head_misfit(be: Backend, levels: Levels) -> Array:
    """In the EEG band where it is least: blinks and alpha bend the prediction in one band."""
    return be.xp.min(levels.misfit[:, :, Band.THETA : Band.MID, :], axis=2)


@formula
def hisses(be: Backend, bands: Bands, own: Array, usual: Array, echo: Array) -> Array:
    """What is added to the usual is white, and has no field. A tense muscle can be as level."""
    white = bands.is_white(be.xp.sqrt(be.xp.clip(own**2 - usual**2, min=0.0)))
    return white & (be.xp.abs(echo[:, :, Band.MID, :]) < FIELD)


def medians(context: Context) -> list[Array]:
    graded = context.shared(residual).graded
    return list(context.backend.map(lambda x: over_time(context, x, 50)[0], graded))


def overall(context: Context) -> Levels:
    be, xp, near = context.backend, context.xp, context.shared(peers)
    size, left, regressed, echo, unexplained, lost, r = context.shared(medians)
    # Muscle lets up now and then, and noise does not.
    calm, fast = over_time(context, context.shared(residual).left, CALM)[0], be.constant(FAST)
    left = xp.where(fast, calm, left)
    own = xp.concat([regressed, left[:, :, Band.MID :, :]], axis=2)
    floor = ROUND_OFF * near.usual(be, size[:, :, Band.THETA, None, :])
    eeg = context.shared(eeg_size)[..., None, None] + floor
    white = hisses(be, context.shared(sample).bands, own, near.usual(be, own), echo)
    return Levels(
        _excess(be, near, own, near.usual(be, own, midmean), white, floor),
        ratio(be, own, eeg),
        ratio(be, left, eeg),
        echo,
        ratio(be, size + floor, near.nearby(be, size) + floor),
        ratio(be, size, near.usual(be, left[:, :, : Band.HIGH, :])),
        ratio(
            be,
            unexplained,
            xp.maximum(near.expected(be, unexplained, near.usual(be, unexplained)), floor),
        ),
        lost,
        r,
    )


@formula
def _excess(
    be: Backend, near: Peers, own: Array, usual: Array, white: Array, floor: Array
) -> Array:
    noise = be.constant(NOISE) & ~(white[:, :, None, :] & be.constant(FAST))
    expected = be.xp.maximum(near.expected(be, own, usual, be.real(noise)), floor)
    # Beside a failed patch, a healthy channel is predicted from farther away.
    return ratio(
        be, own, expected * be.xp.where(near.trusted, near.remoteness, 1.0)[..., None, None]
    )
