"""Each channel against its own healthy time, for faults that last only part of the recording."""

from typing import NamedTuple

from gpubad._backend import Array
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle, percentiles
from gpubad._numerics.rolling import rolling_median
from gpubad.criteria._auto.bands import MID
from gpubad.criteria._auto.overall import densities, thinned_out
from gpubad.criteria._auto.peers import peers
from gpubad.criteria._auto.regions import FEW_CHANNELS
from gpubad.criteria._auto.residual import residual
from gpubad.criteria._auto.sample import CALM, LIVELY
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._protocol import Context

#: The median of this many windows shows what lasts four seconds, and no single blink.
SMOOTHING = 7
# With fewer windows, there is no healthy time to compare with.
_FEWEST_WINDOWS = 2 * SMOOTHING
# Neighbours whose own size has changed this much say nothing about a channel at that time.
_UNSETTLED = 2.0
# The level of most of the time is the healthy one, unless another is this much nearer to the
# neighbours', in logs. Among few channels it takes twice that.
_MAJORITY = 0.4
# A healthy level under this, in working units, is round-off.
_SMALLEST = 1e-6


class Changes(NamedTuple):
    """Arrays are (items, channels, windows), smoothed over time, unless noted."""

    #: The size as a multiple of the healthy one, in the EEG band where it has changed least.
    gain: Array
    #: The same in the EEG band where it has changed neither least nor most.
    middle_gain: Array
    #: The same in the mid, high and mains bands.
    own: tuple[Array, ...]
    #: The channel's own amplitudes in those bands.
    own_amplitudes: tuple[Array, ...]
    correlation: Array
    #: (items, channels, 1): in the healthy time.
    healthy_correlation: Array
    #: The residual as a multiple of the healthy one: in the EEG, mid, high and mains bands.
    excess: tuple[Array, ...]
    #: The residual's amplitudes and densities in those bands.
    amplitudes: tuple[Array, ...]
    densities: tuple[Array, ...]
    #: The same multiple for what the whole head leaves, in the band where it is least.
    head_misfit: Array
    #: The size of the EEG between the channel and its closest neighbour.
    gap: Array
    #: The neighbours are as they usually are.
    settled: Array


def steadied(context: Context, x: Array) -> Array:
    """`x` (items, channels, ..., windows) without the ups and downs of the head as a whole."""
    be = context.backend
    course = ratio(be, x, middle(be, thinned_out(context, x))[..., None])
    return ratio(be, x, context.shared(peers).usual(context, course))


def _healthy_level(context: Context, calm: Array, usual: Array, lively: Array) -> Array:
    """Of the levels at which a channel spends time, the one that is nearest to its neighbours'."""
    be, xp = context.backend, context.xp
    nearby = context.shared(peers).nearby(context, usual)
    gaps = xp.log(ratio(be, xp.stack([calm, usual, lively]), nearby) + be.eps)
    to_calm, to_usual, to_lively = xp.unstack(
        xp.abs(xp.mean(gaps[..., :MID, :], axis=-2, keepdims=True))
    )
    to_usual = to_usual - (_MAJORITY if context.shape[1] >= FEW_CHANNELS else 2 * _MAJORITY)
    eeg = xp.where(to_calm < to_usual, calm, xp.where(to_lively < to_usual, lively, usual))
    # Noise is only ever added, so its healthy level is no higher than it has to be.
    noise = xp.minimum(xp.maximum(nearby, calm), eeg)
    return xp.concat([eeg[..., :MID, :], noise[..., MID:, :]], axis=-2)


def changes(context: Context) -> Changes | None:
    be, xp = context.backend, context.xp
    seen, near = context.shared(survey), context.shared(peers)
    rest = context.shared(residual)
    if len(seen.windows) < _FEWEST_WINDOWS:
        return None
    valid = seen.valid[:, :, None, :]

    def smoothed(*parts: Array) -> Array:
        """(items, channels, parts, windows), with each channel's usual value in bad segments."""
        stack = xp.concat([x if x.ndim == 4 else x[:, :, None, :] for x in parts], axis=2)
        if be.may_have(lambda: ~valid):
            usual = percentiles(be, thinned_out(context, stack), thinned_out(context, valid), 50)
            stack = xp.where(valid, stack, usual[0])
        return rolling_median(be, stack, SMOOTHING)

    def levels(x: Array) -> list[Array]:
        return percentiles(be, thinned_out(context, x), None, CALM, 50, LIVELY)

    amplitudes = smoothed(seen.amplitudes)
    own = steadied(context, amplitudes)
    own = ratio(be, own, xp.clip(_healthy_level(context, *levels(own)), min=_SMALLEST))
    eeg = own[:, :, :MID, :]
    least, most = xp.min(eeg, axis=2), xp.max(eeg, axis=2)
    gain = xp.minimum(xp.clip(least, min=1.0), most)
    upheaval = xp.maximum(ratio(be, 1.0, gain), xp.max(own[:, :, MID - 1 :, :], axis=2))

    others = smoothed(rest.low, rest.mid, rest.high, rest.mains, rest.unexplained)
    relative = steadied(context, others)
    calm, usual, _ = levels(relative)
    excess = ratio(be, relative, xp.maximum(calm, xp.minimum(usual, near.expected(context, usual))))
    r, gap = xp.unstack(smoothed(rest.correlation, rest.gap), axis=2)
    residuals = xp.unstack(others[:, :, :4, :], axis=2)
    return Changes(
        gain,
        xp.sum(eeg, axis=2) - least - most,
        xp.unstack(own[:, :, MID:, :], axis=2),
        xp.unstack(amplitudes[:, :, MID:, :], axis=2),
        r,
        levels(r)[2],
        xp.unstack(excess[:, :, :4, :], axis=2),
        residuals,
        densities(context, *residuals),
        xp.min(excess[:, :, 4:, :], axis=2),
        gap,
        near.nearby(context, upheaval) < _UNSETTLED,
    )
