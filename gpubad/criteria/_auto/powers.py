"""Measures each channel of a section beside its neighbours: what they leave of its signal."""

from typing import NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle, percentiles
from gpubad._numerics.shapes import fuses_spectra
from gpubad.criteria._auto.bands import EEG, Bands
from gpubad.criteria._auto.graph import Graph, Places, graph_of, nearest_count
from gpubad.criteria._auto.layout import by_windows, from_planes, planes
from gpubad.criteria._auto.lines import steady_lines
from gpubad.criteria._auto.transform import Transformed

# A window says nothing of single channels if nearly all are outside these multiples of their usual
# range. Nearly all is all but this percentage.
_SILENT, _HUGE, _FEW = 1 / 30, 6.0, 15
# A pop rises within this many samples of the trace.
_RISE = 2
# Brings a window's rise to the size of its other coefficients.
_RAMP = 12**-0.5


class Powers(NamedTuple):
    """(items, channels, windows, bands)"""

    #: Of the channel, and of it less what all channels share.
    own: Array
    local: Array
    #: Of the median of its nearest neighbours, and of what that leaves.
    median: Array
    residual: Array
    #: Under the high band: of the prediction by places less what all share, of what that leaves,
    #: and of what the regression leaves.
    spatial: Array
    spatial_residual: Array
    regression_residual: Array
    #: (..., windows, 2): the `residual`'s fourth power, which its peaks decide. See `at_peaks`.
    peaks: Array
    #: (..., windows, neighbours, 8): of the difference from each, in the bands under the high one
    #: and then at those peaks. There a fault makes the same from every neighbour and a field does
    #: not, however much else its band holds.
    gaps: Array


class Measured(NamedTuple):
    graph: Graph
    powers: Powers
    #: (items, channels, windows, 14): the powers of which a usual value is needed. The residual's
    #: bands come first, then the four of `_sudden`, what lies above the bands, and the EEG.
    sizes: Array
    #: (items, 1, windows): under 1 where the whole head is loud, and 0 where nothing can be told.
    calming: Array
    valid: Array
    #: (items,): the amplitude of the lines of machines, which were left out.
    lines: Array


def measure(
    be: Backend, bands: Bands, places: Places, seen: Transformed, joined: Array
) -> Measured:
    """`joined` (items, 1, windows) is true where a window follows straight on the one before.
    The first bin of `seen.spectrum` may be overwritten."""
    calming, valid, in_common = _weights_of_windows(be, seen.shapes)
    lines, amplitude = steady_lines(be, bands, seen.spectrum, valid)
    spectrum = seen.spectrum
    if be.may_have(lines) or not fuses_spectra(be, bands.length):  # whose layout is the right one
        spectrum = by_windows(be, _without, spectrum, lines)
    # The bin at 0 Hz is empty, and takes what is slower than a window.
    _slow(be, seen.trace, seen.trend, joined, out=spectrum[..., :2])
    common = by_windows(be, _common, spectrum, in_common, rows=1)

    graph = graph_of(be, bands, places, spectrum, common, calming, valid)
    nearest = nearest_count(spectrum.shape[1])
    found = _powers(be, bands, graph, nearest, spectrum, common)
    powers = Powers._make(from_planes(be, x, x.ndim - 3) for x in found)
    rest = by_windows(be, _less_the_median, seen.trace, graph, nearest)
    sudden = from_planes(be, _sudden(be, graph, nearest, rest, _moves(be, seen.trend, joined)))
    sizes = from_planes(be, _sizes(be, powers, sudden, seen.beyond))
    return Measured(graph, powers, sizes, calming, valid, amplitude)


def _weights_of_windows(be: Backend, shapes: Array) -> tuple[Array, ...]:
    """`Measured.calming` and `valid`; and each channel's share in what is common to all, which a
    loud one must not decide."""
    turn = be.xp.matrix_transpose
    extent, moving = _extents(be, shapes)
    relative, alive = _relative(be, extent, middle(be, extent, moving)[..., None])
    low, usual, high = percentiles(be, turn(relative), turn(alive), _FEW, 50, 99 - _FEW)
    size = middle(be, turn(extent), turn(moving))
    return *_calming(be, low[..., 0], usual[..., 0], high[..., 0]), _shares(be, extent, size)


@formula
def _extents(be: Backend, shapes: Array) -> tuple[Array, Array]:
    return shapes[..., 0] - shapes[..., 1], shapes[..., 0] > shapes[..., 1]


@formula
def _relative(be: Backend, extent: Array, level: Array) -> tuple[Array, Array]:
    return ratio(be, extent, level), level > 0


@formula
def _calming(be: Backend, low: Array, usual: Array, high: Array) -> tuple[Array, Array]:
    valid = (low < _HUGE) & (high > _SILENT)
    return be.xp.where(valid, 1 / be.xp.clip(usual, min=1.0), 0.0)[:, None, :], valid[:, None, :]


@formula
def _shares(be: Backend, extent: Array, usual: Array) -> Array:
    relative = be.xp.clip(ratio(be, extent, 1.5 * usual[:, None, :]), min=1.0, max=1e4) ** 2
    return be.xp.where(extent > 0, 1 / (relative * relative), 0.0)


@formula
def _slow(be: Backend, trace: Array, trend: Array, joined: Array) -> Array:
    """(..., windows, 2): each window's rise, and its step from the end of the one before."""
    xp, mean, rise = be.xp, trend[..., 0], trend[..., 1]
    before = xp.clip(be.arange(mean.shape[-1]) - 1, min=0)
    end = xp.take(trace[..., -1] + mean + rise / 2, before, axis=2)
    seam = xp.where(joined, trace[..., 0] + mean - rise / 2 - end, 0.0)
    return xp.stack([rise, seam], axis=-1) * _RAMP


@formula
def _moves(be: Backend, trend: Array, joined: Array) -> Array:
    """(..., windows, 1): how the mean changes from the window before to the one after."""
    xp, mean, places = be.xp, trend[..., 0], be.arange(trend.shape[2])
    before, after = xp.clip(places - 1, min=0), xp.clip(places + 1, max=trend.shape[2] - 1)
    start = xp.where(joined, xp.take(mean, before, axis=2), mean)
    end = xp.where(xp.take(joined, after, axis=2), xp.take(mean, after, axis=2), mean)
    return (end - start)[..., None]


@formula
def _without(be: Backend, spectrum: Array, lines: Array) -> Array:
    return be.xp.where(lines[:, None, None, :], 0.0, spectrum)


@formula
def _common(be: Backend, spectrum: Array, shares: Array) -> Array:
    total = be.xp.sum(spectrum * shares[..., None], axis=1, keepdims=True)
    return ratio(be, total, be.xp.sum(shares, axis=1, keepdims=True)[..., None])


def _median_of_nearest(be: Backend, graph: Graph, nearest: int, x: Array) -> Array:
    stack = be.take_rows(x, graph.index[..., :nearest])
    return be.median_of(stack * graph.sign[..., :nearest, None, None], 2)


@formula
def _powers(
    be: Backend, bands: Bands, graph: Graph, nearest: int, spectrum: Array, common: Array
) -> tuple[Array, ...]:
    xp, low = be.xp, spectrum[..., : bands.low]
    # Bin by bin, since a median of samples would turn strong hum into broadband noise.
    median = _median_of_nearest(be, graph, nearest, spectrum)
    spatial = be.weighted_rows(low, graph.index, graph.weights[:, :, 0, :])
    spatial_residual = regression_residual = bands.low_power(be, low - spatial)
    if graph.weights.shape[2] > 1:
        regression_residual = _left_by_regression(be, bands, graph, spectrum)
    rest = (spectrum - median)[..., : bands.low]
    apart = low[:, :, None, ...] - be.take_rows(low, graph.index)
    at_peaks = bands.at_peaks(be, rest[:, :, None, ...], apart)
    gaps = xp.concat([bands.low_power(be, apart), at_peaks], axis=-1)
    found = (
        *(bands.power(be, x) for x in (spectrum, spectrum - common, median, spectrum - median)),
        bands.low_power(be, spatial - common[..., : bands.low]),
        spatial_residual,
        regression_residual,
        bands.at_peaks(be, rest, rest),
        xp.stack(xp.unstack(gaps, axis=2), axis=-2),
    )
    return tuple(planes(be, x, x.ndim - 3) for x in found)


def _left_by_regression(be: Backend, bands: Bands, graph: Graph, spectrum: Array) -> Array:
    powers = []
    for band, columns in enumerate(bands.columns):
        own, weights = spectrum[..., columns], graph.weights[:, :, max(band, 1), :]
        if columns.start == columns.stop:
            powers.append(be.xp.zeros_like(spectrum[..., 0]))
        else:
            rest = own - be.weighted_rows(own, graph.index, weights)
            powers.append(be.vecdot(rest, rest))
    return be.xp.stack(powers, axis=-1)


@formula
def _less_the_median(be: Backend, x: Array, graph: Graph, nearest: int) -> Array:
    return x - _median_of_nearest(be, graph, nearest, x)


@formula
def _sudden(be: Backend, graph: Graph, nearest: int, rest: Array, moves: Array) -> Array:
    """Planes of what the median leaves of the trace, whose ends no taper hides: the squares of its
    largest quick change, its range, its RMS and its wander."""
    xp = be.xp
    jump = xp.max(xp.abs(rest[..., _RISE:] - rest[..., :-_RISE]), axis=-1)
    extent = xp.max(rest, axis=-1) - xp.min(rest, axis=-1)
    wander = _less_the_median(be, moves, graph, nearest)[..., 0]
    return xp.stack([jump**2, extent**2, be.vecdot(rest, rest) / rest.shape[-1], wander**2], axis=0)


@formula
def _sizes(be: Backend, powers: Powers, sudden: Array, beyond: Array) -> Array:
    eeg = be.xp.sum(powers.local[..., EEG], axis=-1, keepdims=True)
    return planes(be, be.xp.concat([powers.residual, sudden, beyond[..., None] ** 2, eeg], axis=-1))
