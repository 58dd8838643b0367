"""Each channel against the median of its nearest trustworthy neighbours, in the EEG band.

That median moves with the reference exactly as the channel does, so their difference, the
residual, is the same under every reference; and two bad neighbours of five cannot sway it.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.correlation import correlation_of, gram
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import median
from gpubad._numerics.spectra import band_basis, project
from gpubad._numerics.windows import Windows
from gpubad._spatial.geometry import distances, is_placed
from gpubad._spatial.neighbors import nearest, neighbor_values
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._bandwidth import spread_out
from gpubad.criteria._protocol import CannotRun, Context
from gpubad.criteria._verdicts import need_channels

#: Above most of a blink, around alpha, and below most muscle: what is left is smooth in space.
EEG_BANDS = ((2.5, 7.5), (13.5, 18.5))
# Enough for steady medians; faults that come and go are found in the residual of every window.
_MOST_WINDOWS = 60


class Peers(NamedTuple):
    #: (items, channels, k)
    index: Array
    #: The same shape: -1 where a neighbour found from the data has the opposite polarity.
    sign: Array | None
    #: (items, channels): those that may serve as neighbours.
    trusted: Array

    def predict(self, context: Context, x: Array) -> Array:
        """The median over each channel's neighbours, for `x` (items, channels, ...)."""
        be, xp = context.backend, context.xp
        stack = be.take_rows(x, self.index)
        if self.sign is not None:
            stack *= self.sign[(..., *[None] * (x.ndim - 2))]
        items, channels, k = self.index.shape
        return xp.reshape(be.median_of(xp.reshape(stack, (items * channels, k, -1))), x.shape)

    def excess(self, context: Context, value: Array) -> Array:
        """`value` as a multiple of what the whole head and the neighbours lead one to expect.

        Neighbours raise the expectation, since muscle, eyes and alpha spread over a region;
        but only so far, since a lifted corner of the cap does too.
        """
        be, xp = context.backend, context.xp
        usual = median(be, value, self.trusted)[:, None]
        nearby = median(be, neighbor_values(be, value, self.index))
        return ratio(be, value, xp.minimum(xp.maximum(nearby, usual), 3 * usual))


class Neighborhood(NamedTuple):
    """Arrays are (items, channels) unless noted; sizes are medians over windows."""

    peers: Peers
    #: (channels,): neighbours come from positions, not from the data.
    placed: Array
    #: (items, channels, coefficients), with loud windows turned down.
    signal: Array
    predicted: Array
    #: (items, channels, channels), of `signal`.
    covariance: Array
    amplitude: Array
    #: The amplitude over that of the neighbours.
    gain: Array
    #: With the prediction: as recorded, and after removing what all channels share.
    correlation: Array
    local_correlation: Array
    residual: Array
    #: The residual as a multiple of what is expected there.
    misfit: Array
    #: (items, 1): the usual channel's residual, and its distance from the head's median signal.
    usual_residual: Array
    usual_size: Array
    #: (items, 1): under 1 for short data, whose statistics scatter more.
    confidence: Array


def neighborhood(context: Context) -> Neighborhood:
    need_channels(context, 4)
    be, xp = context.backend, context.xp
    coefficients, valid = _band_coefficients(context)
    items, channels = context.shape[:2]

    def size(x: Array) -> Array:
        return median(be, xp.sqrt(be.vecdot(x, x)), valid)

    def correlate(a: Array, b: Array) -> Array:
        return median(
            be, ratio(be, be.vecdot(a, b), xp.sqrt(be.vecdot(a, a) * be.vecdot(b, b))), valid
        )

    usable = context.usable
    amplitude = size(coefficients)
    relative = ratio(be, amplitude, median(be, amplitude, usable)[:, None])
    trusted = _enough(context, usable & (relative < 6) & (relative > 0.15))
    weights = _window_weights(context, coefficients, valid)
    signal = xp.reshape(coefficients * weights, (items, channels, -1))
    covariance = gram(be, signal)

    for attempt in range(2):
        peers = _find_peers(context, covariance, trusted)
        predicted = peers.predict(context, coefficients)
        residual = size(coefficients - predicted)
        misfit = peers.excess(context, residual)
        gain = ratio(be, amplitude, median(be, neighbor_values(be, amplitude, peers.index)))
        correlation = correlate(coefficients, predicted)
        suspect = trusted & (misfit > 2) & ((correlation < 0.4) | (gain > 2) | (gain < 0.4))
        if attempt or not be.may_have(suspect):
            break
        trusted = _enough(context, trusted & ~suspect)

    local, local_correlation = coefficients, correlation
    if context.ch_type not in MEG_TYPES:
        share = ratio(be, be.real(trusted), be.count(trusted)[:, None])[:, None, :]
        flat = xp.reshape(coefficients, (items, channels, -1))
        common = xp.reshape(be.matmul(share, flat), (items, 1, *coefficients.shape[2:]))
        local = coefficients - common
        local_correlation = correlate(local, predicted - common)
    context.doubt(
        median(be, residual, trusted) <= 1e-4 * median(be, amplitude, trusted),
        "Most channels are identical or flat, so there is nothing to compare. "
        "They may be copies of one signal.",
    )
    usual_size = median(be, size(local), trusted)[:, None]
    # Where all channels are copies, round-off must not pass for a signal.
    floor = 1e-4 * median(be, amplitude, trusted)[:, None]
    return Neighborhood(
        peers,
        be.asarray(_placed(context)),
        signal,
        xp.reshape(predicted * weights, signal.shape),
        covariance,
        amplitude,
        gain,
        correlation,
        local_correlation,
        residual,
        xp.minimum(misfit, ratio(be, residual, floor)),
        xp.maximum(median(be, residual, trusted)[:, None], floor),
        xp.maximum(usual_size, floor),
        1 / (1 + 0.8 / xp.clip(be.count(valid) * coefficients.shape[-1] / 20, min=0.1)),
    )


def _band_coefficients(context: Context) -> tuple[Array, Array]:
    """(items, channels, windows, coefficients) for a sample of the windows, and which are valid."""
    be, xp = context.backend, context.xp
    seen = context.shared(survey)
    length = seen.windows.length
    if length < 0.25 * context.sfreq or context.sfreq < 20:
        raise CannotRun("needs at least 0.25 s of continuous data, sampled at 20 Hz or more")
    chosen = spread_out(len(seen.windows), _MOST_WINDOWS)
    basis = band_basis(length, context.sfreq, *EEG_BANDS)
    sample = Windows(seen.windows.starts[chosen], length)
    coefficients = context.map_windows(lambda x: project(be, x, basis), sample, "raw")
    return xp.clip(coefficients, min=-1e8, max=1e8), xp.take(
        seen.valid, be.asarray(chosen), axis=-1
    )


def _window_weights(context: Context, coefficients: Array, valid: Array) -> Array:
    """(items, 1, windows, 1): less where many channels are louder than usual, as in a blink."""
    be, xp = context.backend, context.xp
    power = be.vecdot(coefficients, coefficients)
    louder = ratio(be, power, median(be, power, valid)[..., None])
    ordered = be.sort(xp.matrix_transpose(xp.where(context.usable[..., None], louder, 0.0)))
    swell = xp.clip(ordered[..., -max(2, context.shape[1] // 10)], min=1.0)
    return xp.where(valid, swell[:, None, :] ** -0.5, 0.0)[..., None]


def _neighbor_count(context: Context) -> int:
    return 5 if context.shape[1] >= 16 else 3


def _enough(context: Context, trusted: Array) -> Array:
    """`trusted`, unless that leaves too few to be neighbours."""
    plenty = context.backend.count(trusted) > _neighbor_count(context)
    return context.xp.where(plenty[:, None], trusted, context.usable)


def _placed(context: Context) -> np.ndarray:
    """Adjacent MEG sensors differ in orientation, so their likeness comes from the data."""
    placed = is_placed(context.positions)
    return placed & (context.ch_type in ("eeg", "csd")) & (placed.sum() > _neighbor_count(context))


def _find_peers(context: Context, covariance: Array, trusted: Array) -> Peers:
    be, xp = context.backend, context.xp
    k, placed = _neighbor_count(context), _placed(context)
    if placed.any():
        # A slight tilt settles ties in symmetric layouts the same way in any channel order.
        apart = distances(context.positions) + context.positions @ [1e-4, 2e-4, 3e-4]
        apart = np.where(placed[:, None] & placed, apart, math.inf)
        distance = xp.broadcast_to(be.asarray(apart), covariance.shape)
    if placed.all():
        return Peers(nearest(be, distance, k, trusted).index, None, trusted)
    r = correlation_of(be, covariance)
    by_position = be.asarray(placed)[:, None]
    distance = xp.where(by_position, distance, -xp.abs(r)) if placed.any() else -xp.abs(r)
    index = nearest(be, distance, k, trusted).index
    opposed = (xp.take_along_axis(r, index, axis=-1) < 0) & ~by_position
    return Peers(index, 1 - 2 * be.real(opposed), trusted)
