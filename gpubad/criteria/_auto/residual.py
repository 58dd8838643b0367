"""What the other channels do not explain, measured in every window."""

from typing import NamedTuple

from gpubad._backend import Array
from gpubad._numerics.correlation import row_correlation
from gpubad._numerics.moments import ratio
from gpubad._numerics.shapes import departures, detrended
from gpubad.criteria._auto.bands import EEG_BANDS, MID
from gpubad.criteria._auto.peers import peers
from gpubad.criteria._auto.survey import bridged_over, survey
from gpubad.criteria._protocol import Context

# A pop rises within this time; a blink takes ten times as long.
_RISE_SECONDS = 0.012
# A pop disturbs one or two tenths of a window, so the third most restless shows what goes on.
_PARTS, _RESTLESS_RANK = 10, 3


class Residual(NamedTuple):
    """Arrays are (items, channels, windows) unless noted. "EEG" is the bands beside alpha, in
    which a healthy head is smoothest."""

    #: The channel's own mean, and the rise across the window of a fitted line.
    mean: Array
    tilt: Array
    #: Of the residual: the largest change within the rise time of a pop, and peak to peak.
    jump: Array
    extent: Array
    #: The RMS of such changes in a restless part of the window.
    unrest: Array
    #: Of the residual with the prediction. Near 1 for what the neighbours see too, only smaller.
    echo: Array
    #: Of the channel's EEG with the prediction: as recorded, and without what all channels share.
    correlation: Array
    local_correlation: Array
    #: The size of the EEG: as recorded, without what all share, predicted, and of the residual.
    size: Array
    local_size: Array
    predicted: Array
    low: Array
    #: The size of the EEG between the channel and the closest neighbour, and which one that is.
    gap: Array
    closest: Array
    #: The share of the whole head's prediction that the channel lacks.
    lost: Array
    #: The residual from 20 to 45 Hz, above that, and around the mains and its harmonics.
    mid: Array
    high: Array
    mains: Array
    #: (items, channels, EEG bands, windows): what the whole head leaves, or else the neighbours.
    unexplained: Array


def beside_alpha(context: Context, coefficients: Array) -> Array:
    """The first and the last EEG band, joined on the last axis."""
    return context.xp.concat([coefficients[..., 0, :], coefficients[..., -1, :]], axis=-1)


def residual(context: Context) -> Residual:
    be, xp = context.backend, context.xp
    seen, near = context.shared(survey), context.shared(peers)
    bands = seen.bands
    lag = max(1, round(_RISE_SECONDS * bands.sfreq))
    part = max(1, (bands.length - lag) // _PARTS)

    def size(x: Array) -> Array:
        return xp.sqrt(be.vecdot(x, x))

    def in_time(rest: Array) -> list[Array]:
        found = departures(be, rest, near.predict(context, rest), lag, part)
        jump, extent, shared, own, theirs = xp.unstack(found[..., :5], axis=-1)
        parts = be.sort(found[..., 5:])
        unrest = xp.sqrt(parts[..., max(0, parts.shape[-1] - _RESTLESS_RANK)] / part)
        return [jump, extent, unrest, ratio(be, shared, xp.sqrt(own) * xp.sqrt(theirs))]

    def in_eeg(coefficients: Array) -> tuple[list[Array], Array]:
        local = near.local(context, coefficients)
        own, own_local = (beside_alpha(context, x) for x in (coefficients, local))
        theirs = near.signals(context, own)
        predicted = near.median(context, theirs)
        left = own - predicted
        sizes = [size(x) for x in (own, own_local, predicted, left)]
        gaps = size(theirs - own[:, :, None, ...])
        values = [
            ratio(be, be.vecdot(own, predicted), sizes[0] * sizes[2]),
            row_correlation(be, own_local, own_local - left, centre=False),
            *sizes,
            xp.min(gaps, axis=2),
            be.real(xp.argmin(gaps, axis=2)),
        ]
        if near.head is None:
            unexplained = coefficients - near.predict(context, coefficients)
            return [*values, xp.zeros_like(sizes[0])], size(unexplained)
        unexplained, lost = near.unexplained(context, local)
        return [*values, lost], unexplained

    def measure(x: Array, cut: Array) -> tuple[Array, Array]:
        x = bridged_over(context, bands.thin(be, x), xp.matrix_transpose(cut)[:, None, ...])
        # With its own offset and drift in, one neighbour would always be the median.
        rest, trend = detrended(be, x)
        timed, (eeg, unexplained) = in_time(rest), in_eeg(bands.coefficients(be, rest, *EEG_BANDS))
        # Bin by bin, since a median of samples would turn strong hum into broadband noise.
        spectrum = bands.spectrum(be, rest)
        noise = bands.amplitudes(be, spectrum - near.predict(context, spectrum))[..., MID:]
        values = [*xp.unstack(trend, axis=-1), *timed, *eeg, *xp.unstack(noise, axis=-1)]
        return xp.stack(values, axis=-1), unexplained

    values, unexplained = context.map_windows(
        measure, seen.windows, "unchecked", along=[seen.interrupted]
    )
    return Residual._make([*xp.unstack(values, axis=-1), xp.matrix_transpose(unexplained)])
