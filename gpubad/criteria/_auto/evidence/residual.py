"""What the other channels do not explain, measured in one pass over every window."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio
from gpubad._numerics.shapes import departures
from gpubad.criteria._auto.evidence.bands import Band, Bands
from gpubad.criteria._auto.evidence.fields import Regression, beside_the_median, echo, regression
from gpubad.criteria._auto.evidence.peers import Peers, peers
from gpubad.criteria._auto.evidence.sample import map_transformed, sample
from gpubad.criteria._auto.evidence.survey import Survey, survey, survey_of, windows_of
from gpubad.criteria._protocol import CannotRun, Context

#: What the regression leaves under this share of has a field, even in a single window.
WELL_EXPLAINED = 0.55
# A pop rises within this many samples of the trace.
_RISE = 2
# Wander is measured within a window, and between windows this far apart.
_DRIFT_LAGS = (1, 4)
# CPU kernels keep the cores busier than a few tiles do, and make nothing larger than they read.
_TILES_AT_ONCE = 4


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
    be, near, some = context.backend, context.shared(peers), context.shared(sample)
    if be.may_have(lambda: some.sieve != 1):
        spectrum = spectrum * some.sieve
    standard = near.beside_the_head(be, spectrum[..., : some.bands.low])
    found = _in_bands(be, near, context.shared(regression), some.bands, spectrum, standard)
    *spectral, gap, closest = (be.xp.moveaxis(x, 1, 2) for x in found)
    return *spectral, *_in_time(be, near, trace), gap, closest


def _compare_held(context: Context, spectrum: Array, trace: Array) -> tuple[Array, ...]:
    be, turn = context.backend, context.xp.matrix_transpose
    if be.on_host and be.fuses() and spectrum.size <= _TILES_AT_ONCE * context.tile:
        return _compare(context, spectrum, trace)
    return tuple(
        context.map_windows(
            lambda *turned: _compare(context, *map(turn, turned)),
            context.shared(windows_of),
            along=[turn(spectrum), turn(trace)],
        )
    )


@formula
def _in_bands(
    be: Backend, near: Peers, fitted: Regression | None, bands: Bands, spectrum: Array,
    standard: Array | None,
) -> tuple[Array, ...]:  # fmt: skip
    xp = be.xp
    # Bin by bin, since a median of samples would turn strong hum into broadband noise.
    predicted, low = near.predict(be, spectrum), spectrum[..., : bands.low]
    products = beside_the_median(be, near, low, predicted[..., : bands.low])
    echoes = echo(be, *(bands.sums(be, own) for own in products))
    power = bands.sums(be, (spectrum - predicted) ** 2)
    regressed = power[..., : Band.HIGH]
    if fitted is not None:
        regressed = xp.minimum(regressed, fitted.power_left(be, bands, spectrum))
    # In the mid band the regression only proves a field, for it would make muscle stand out more.
    # Whatever has a field above that band is a muscle, and has one in it too.
    explained = regressed[..., Band.MID] < WELL_EXPLAINED**2 * power[..., Band.MID]
    fast = xp.where(explained, 1.0, echoes[..., Band.MID])[..., None]
    eeg = partial(bands.eeg_product, be)
    own = spectrum[..., : bands.columns[Band.BETA].stop]
    apart = near.signals(be, own) - own[:, :, None, ...]
    gaps = eeg(apart, apart)
    found = (
        xp.sqrt(bands.sums(be, low * low))[..., : Band.HIGH],
        xp.sqrt(power),
        xp.sqrt(regressed[..., : Band.MID]),
        xp.where(be.arange(int(Band.SLOW)) < int(Band.MID), echoes, fast),
        *near.unexplained(be, bands, low, standard),
        ratio(be, eeg(own, predicted), xp.sqrt(eeg(own, own)) * xp.sqrt(eeg(predicted, predicted))),
        xp.sqrt(xp.min(gaps, axis=2)),
        be.real(xp.argmin(gaps, axis=2)),
    )
    # Window by window, so that the neighbours are still in the cache.
    return tuple(xp.moveaxis(x, 2, 1) for x in found)


@formula
def _in_time(be: Backend, near: Peers, trace: Array) -> tuple[Array, Array, Array]:
    predicted = near.predict(be, trace)
    rest, surround = trace - predicted, predicted - near.around(be, trace)
    jump, extent, shared, own, theirs = departures(be, rest, surround, _RISE)
    return jump, extent, echo(be, own, shared, theirs)


def residual(context: Context) -> Residual:
    xp, windows = context.xp, context.shared(windows_of)
    context.shared(regression)
    some = context.shared(sample)
    if some.transformed:
        seen, (*signals, beyond, trend) = some.seen, some.transformed
        found = [*_compare_held(context, *signals)]
    else:

        def measure(spectrum: Array, trace: Array, *rest: Array) -> tuple[Array, ...]:
            return *_compare(context, spectrum, trace), *rest

        *found, beyond, trend, shapes, roughness, cut = map_transformed(context, windows, measure)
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
    return _of_moves(
        be, near, _moves(be, mean, rise, seen.valid, be.asarray(inside.swapaxes(1, 2)))
    )


@formula
def _moves(be: Backend, mean: Array, rise: Array, valid: Array, ends: Array) -> Array:
    """(items, channels, moves, windows), for `ends` (2, lags, windows)."""
    xp, moves = be.xp, [rise]
    for pair in xp.unstack(ends, axis=1):
        (before, after), (was, stays) = (
            [xp.take(x, end, axis=-1) for end in xp.unstack(pair)] for x in (mean, valid)
        )
        moves.append(xp.where(was & stays, after - before, 0.0))
    return xp.stack(moves, axis=2)


@formula
def _of_moves(be: Backend, near: Peers, moves: Array) -> tuple[Array, Array]:
    products = beside_the_median(be, near, moves, near.predict(be, moves))
    sums = [be.xp.sum(own, axis=2) for own in products]
    return be.xp.sqrt(sums[0]), echo(be, *sums)
