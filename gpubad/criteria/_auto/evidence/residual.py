"""What the other channels do not explain, measured in one pass over every window."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.correlation import row_correlation
from gpubad._numerics.shapes import departures
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.fields import beside_the_median, echo, regression
from gpubad.criteria._auto.evidence.peers import peers
from gpubad.criteria._auto.evidence.sample import sample, transform
from gpubad.criteria._auto.evidence.survey import Survey, survey, survey_of, windows_of
from gpubad.criteria._protocol import CannotRun, Context

#: What the regression leaves under this share of has a field, even in a single window.
WELL_EXPLAINED = 0.55
# A pop rises within this many samples of the trace.
_RISE = 2
# Wander is measured within a window, and between windows this far apart.
_DRIFT_LAGS = (1, 4)


class Residual(NamedTuple):
    """Arrays are (items, channels, bands, windows) down to `lost`, and then have no bands."""

    seen: Survey
    #: The channel's amplitude, under the high band.
    size: Array
    #: The amplitude of what the median of its neighbours leaves.
    left: Array
    #: Under the mid band: the same, or what a regression on them leaves, if that is less.
    regressed: Array
    #: The correlation of `left` with what the neighbours have beyond the electrodes around them:
    #: 0 for an electrode's own signal, and near 1 or -1 for activity with a field.
    echo: Array
    #: Under the high band: what the whole head leaves, and the share of its prediction that the
    #: channel lacks.
    unexplained: Array
    lost: Array
    #: Of theta and beta with the neighbours' median.
    correlation: Array
    #: Of the residual's trace: the largest sudden change, the range and the echo.
    jump: Array
    extent: Array
    trace_echo: Array
    #: The size of theta and beta between the channel and its closest neighbour, and which it is.
    gap: Array
    closest: Array
    #: The channel's amplitude above the bands.
    beyond: Array

    @property
    def graded(self) -> tuple[Array, ...]:
        """The measures that become `Levels`."""
        sizes = self.size, self.left, self.regressed
        return *sizes, self.echo, self.unexplained, self.lost, self.correlation


def surveyed(context: Context) -> Survey:
    """From the one pass, or on its own where channels cannot be compared."""
    with suppress(CannotRun):
        return context.shared(residual).seen
    return context.shared(survey)


def _compare(context: Context, spectrum: Array, trace: Array) -> tuple[Array, ...]:
    be, xp = context.backend, context.xp
    near, some = context.shared(peers), context.shared(sample)
    bands = some.bands
    if be.may_have(lambda: some.sieve != 1):
        spectrum = spectrum * some.sieve
    # Bin by bin, since a median of samples would turn strong hum into broadband noise.
    predicted = near.predict(context, spectrum)
    low, sums = spectrum[..., : bands.low], partial(bands.sums, be)
    power, echoes = beside_the_median(context, low, predicted[..., : bands.low], sums)
    power += sums((spectrum[..., bands.low :] - predicted[..., bands.low :]) ** 2, bands.low)
    regressed, fitted = power[..., : Band.HIGH], context.shared(regression)
    if fitted is not None:
        regressed = xp.minimum(regressed, fitted.power_left(context, spectrum))
    # In the mid band the regression only proves a field, for it would make muscle stand out more.
    # Whatever has a field above that band is a muscle, and has one in it too.
    explained = regressed[..., Band.MID] < WELL_EXPLAINED**2 * power[..., Band.MID]
    fast = xp.where(explained, 1.0, echoes[..., Band.MID])[..., None]
    echoes = xp.where(be.arange(Band.SLOW) < int(Band.MID), echoes, fast)
    eeg = bands.beside_alpha(be, spectrum)
    apart = near.signals(context, eeg) - eeg[:, :, None, ...]
    gaps = be.vecdot(apart, apart)
    around = near.around(context, trace)
    jump, extent, shared, own, theirs = xp.unstack(
        departures(be, trace - around, near.predict(context, trace) - around, _RISE), axis=-1
    )
    return (
        bands.amplitudes(be, low)[..., : Band.HIGH],
        xp.sqrt(power),
        xp.sqrt(regressed[..., : Band.MID]),
        echoes,
        *near.unexplained(context, spectrum),
        row_correlation(be, eeg, bands.beside_alpha(be, predicted), centre=False),
        jump,
        extent,
        echo(context, own, shared, theirs),
        xp.sqrt(xp.min(gaps, axis=2)),
        be.real(xp.argmin(gaps, axis=2)),
    )


def residual(context: Context) -> Residual:
    xp, windows = context.xp, context.shared(windows_of)
    context.shared(regression)
    some = context.shared(sample)
    if some.transformed:
        seen, (*signals, beyond, trend) = some.seen, some.transformed
        found = context.map_windows(
            lambda *turned: _compare(context, *map(xp.matrix_transpose, turned)),
            windows,
            along=[xp.matrix_transpose(x) for x in signals],
        )
    else:

        def measure(x: Array) -> tuple[Array, ...]:
            spectrum, trace, *rest = transform(context, x)
            return *_compare(context, spectrum, trace), *rest

        *found, beyond, trend, shapes, roughness, cut = context.map_windows(
            measure, windows, "unchecked"
        )
        seen = survey_of(context, windows, shapes, roughness, cut)
    context.leave_out(windows, ~seen.valid[:, 0, :])
    measures = [xp.matrix_transpose(x) if x.ndim == 4 else x for x in (*found, beyond)]
    for row, slow in zip((1, 3), _wander(context, seen, trend), strict=True):
        measures[row] = xp.concat([measures[row], slow[:, :, None, :]], axis=2)
    return Residual(seen, *measures)


def _wander(context: Context, seen: Survey, trend: Array) -> tuple[Array, Array]:
    """From each window's rise, and the changes of the mean across it that cross no border."""
    be, xp = context.backend, context.xp
    near, (mean, rise) = context.shared(peers), xp.unstack(trend, axis=-1)
    span = np.searchsorted(context.spans[:, 1], seen.windows.starts, side="right")
    lags = np.array(_DRIFT_LAGS)
    first = np.arange(len(span))[:, None] - lags // 2
    ends = np.stack([first, first + lags])
    inside = np.clip(ends, 0, len(span) - 1)
    inside[1] = np.where(span[inside[0]] == span[inside[1]], inside[1], inside[0])
    index = be.asarray(inside.ravel())
    (before, after), (was, stays) = (
        xp.unstack(xp.reshape(xp.take(x, index, axis=-1), (*x.shape[:2], *ends.shape)), axis=2)
        for x in (mean, seen.valid)
    )
    moves = xp.concat([rise[..., None], xp.where(was & stays, after - before, 0.0)], axis=-1)
    power, echoes = beside_the_median(context, moves, near.predict(context, moves), be.row_means)
    return xp.sqrt(power * moves.shape[-1]), echoes
