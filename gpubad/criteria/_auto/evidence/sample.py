"""How the channels relate to each other, in a sample of the windows that is cut into sections."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import correlation_of
from gpubad._numerics.moments import bounded, ratio
from gpubad._numerics.quantiles import middle
from gpubad._numerics.shapes import (
    Uncentred,
    fuses_spectra,
    shapes_and_spectra,
    window_shapes,
    window_spectra,
)
from gpubad._numerics.windows import Windows
from gpubad.criteria._auto.evidence import survey
from gpubad.criteria._auto.evidence.bands import Band, Bands, bands_for
from gpubad.criteria._bandwidth import spread_out
from gpubad.criteria._protocol import AT_ONCE, UNCENTRED, CannotRun, Context

# Ten windows give steady medians, and six sections catch a fault of a tenth of the time or more.
SECTION_WINDOWS, _MOST_SECTIONS = 10, 6
# Each section has a channel-by-channel matrix; together they may have this many entries.
_MOST_ENTRIES = 1 << 23
# Less than this holds no EEG rhythm.
_SHORTEST_SECONDS, _LOWEST_HZ = 0.25, 20.0
# In working units, where EEG is about 1: products of powers then stay within float32.
_LARGEST_SAMPLE = 1e7
# A machine's line varies from window to window by under this share of its size, and any noise,
# the brain's too, by 0.52.
_STEADY_LINE = 0.2


class Sample(NamedTuple):
    bands: Bands
    #: The survey of the windows that were read, which are all of them in a short recording.
    seen: survey.Survey
    #: Then also their spectra, traces, amplitudes beyond and trends, which are not made twice.
    transformed: tuple[Array, ...]
    #: (items, 1, 1, coefficients): factors that leave out the lines of machines.
    sieve: Array
    #: (items, bands): the usual amplitude of what that takes away.
    interference: Array
    #: (sampled,): which of all windows were taken.
    chosen: Array
    #: (items, 1, sampled)
    valid: Array
    #: (items, channels, sampled, coefficients)
    spectrum: Array
    #: (items, sections): most of the section's windows are valid.
    sound: Array
    #: (items, sections, channels, windows, narrow bands, coefficients), each of unit size in
    #: every window, so that neither a blink nor a burst decides anything.
    directions: Array
    #: (items, sections, channels, narrow bands): their usual sizes for each bin.
    densities: Array
    #: (items, sections, channels, channels), in theta, alpha and beta.
    correlation: Array
    #: (items, sections, 1): the SD of such a correlation between unrelated channels.
    chance: Array
    #: (items, 1): the same for the mean over all sections.
    overall_chance: Array
    #: (items, sections, channels, bands): each channel's usual amplitudes.
    amplitudes: Array


def _as_they_are(*arrays: Array) -> tuple[Array, ...]:
    return arrays


def map_transformed(
    context: Context, windows: Windows, then: Callable[..., tuple[Array, ...]] = _as_they_are
) -> tuple[Array, ...]:
    """`then` is given all that is taken from the samples of windows: their spectrum, a coarse
    trace, what lies above both, the mean and rise that lie below, and then the `glance`."""
    be, parts = context.backend, survey.parts_of(windows.length)
    how = bands_for(windows.length, context.sfreq).transform

    def mended(x: Array, shapes: Array, cut: Array) -> tuple[Array, ...]:
        x = bounded(be, x, _LARGEST_SAMPLE) if be.may_have(lambda: _is_wild(be, shapes)) else x
        return window_spectra(be, survey.bridged_over(context, x, cut), *how)

    def carefully(x: Array) -> tuple[Array, ...]:
        shapes, roughness, cut = survey.glance(be, window_shapes(be, x, parts))
        return then(*mended(x, shapes, cut), shapes, roughness, cut)

    def hopefully(x: Uncentred) -> tuple[Array, ...]:
        """Most windows need no mending, and are then read only once."""
        shapes, *spectra = shapes_and_spectra(be, x, parts, *how)
        shapes, roughness, cut = survey.glance(be, shapes)
        is_spoiled = cut.any(axis=(0, 1, 3)) | _is_wild(be, shapes).any(axis=(0, 1))

        def mend(some: tuple[slice, ...]) -> None:
            own = x._replace(samples=x.samples[some]).centred(be)
            for whole, part in zip(spectra, mended(own, shapes[some], cut[some]), strict=True):
                whole[some] = part

        step = max(1, context.tile // (x.samples.size // len(is_spoiled)))
        tiles = (slice(first, first + step) for first in range(0, len(is_spoiled), step))
        list(be.map(mend, [np.s_[:, :, own] for own in tiles if is_spoiled[own].any()]))
        return then(*spectra, shapes, roughness, cut)

    if be.on_host and be.fuses():
        at_once = then is _as_they_are and fuses_spectra(be, windows.length)
        return tuple(context.map_windows(hopefully, windows, AT_ONCE if at_once else UNCENTRED))
    return tuple(context.map_windows(carefully, windows, "unchecked"))


@formula
def _is_wild(be: Backend, shapes: Array) -> Array:
    top, bottom, at_top, _ = be.xp.unstack(shapes, axis=-1)
    return (at_top == 0) | (be.xp.maximum(top, -bottom) > _LARGEST_SAMPLE)


def sample(context: Context) -> Sample:
    be, xp = context.backend, context.xp
    windows = context.shared(survey.windows_of)
    channels, count = context.shape[1], len(windows)
    if windows.length < _SHORTEST_SECONDS * context.sfreq or context.sfreq < _LOWEST_HZ:
        raise CannotRun(
            f"needs at least {_SHORTEST_SECONDS:g} s of continuous data, sampled at "
            f"{_LOWEST_HZ:g} Hz or more"
        )
    bands = bands_for(windows.length, context.sfreq)
    sections = max(1, min(count // SECTION_WINDOWS, _MOST_SECTIONS, _MOST_ENTRIES // channels**2))
    each = min(count, SECTION_WINDOWS * _MOST_SECTIONS) // sections
    taken = spread_out(count, sections * each)
    chosen = be.asarray(taken)
    read = windows if count <= 2 * len(taken) else Windows(windows.starts[taken], windows.length)
    transformed = map_transformed(context, read)
    seen = survey.survey_of(context, read, *transformed[4:])
    spectrum, valid = transformed[0], seen.valid
    if len(read) > len(taken):
        spectrum, valid = (_in_windows(be, x, chosen) for x in (spectrum, valid))
    sieve, interference = _lines(context, bands, spectrum, valid)
    if be.may_have(lambda: sieve != 1):
        spectrum = spectrum * sieve

    def in_sections(x: Array) -> Array:
        return xp.moveaxis(xp.reshape(x, (*x.shape[:2], sections, each, *x.shape[3:])), 2, 1)

    levels, counted, split = (
        in_sections(bands.amplitudes(be, spectrum)),
        in_sections(valid),
        len(bands.widths),
    )
    factors = ratio(be, be.real(counted)[..., None], levels[..., split:])
    directions = bands.narrow(be, in_sections(spectrum), factors)
    rows = be.flattened(directions[..., :3, :], 3)
    usual, count = middle(be, xp.matrix_transpose(levels), counted[..., None, :]), be.count(counted)
    # Under a Hann taper, a bin's two coefficients count as about one independent value.
    independent = xp.clip(count * int(bands.narrow_widths[:3].sum()), min=1.0)
    return Sample(
        bands,
        seen,
        transformed[:4] if len(read) == len(windows) else (),
        sieve,
        interference,
        chosen,
        valid,
        spectrum,
        2 * count[..., 0] >= each,
        directions,
        usual[..., split:] * be.asarray(np.maximum(bands.narrow_widths, 1) ** -0.5),
        correlation_of(be, be.gram(rows)),
        independent**-0.5,
        xp.sum(independent, axis=1) ** -0.5,
        usual[..., :split],
    )


@formula
def _in_windows(be: Backend, x: Array, chosen: Array) -> Array:
    return be.xp.take(x, chosen, axis=2)


def _lines(context: Context, bands: Bands, spectrum: Array, valid: Array) -> tuple[Array, Array]:
    """A bin that is as steady as a machine on most channels tells nothing of any one of them."""
    be, xp = context.backend, context.xp
    items, _, count, width = spectrum.shape
    if count < SECTION_WINDOWS:
        return be.full((items, 1, 1, width), 1.0), be.full((items, len(bands.widths)), 0.0)
    power, is_steady = (xp.matrix_transpose(x[..., ::2]) for x in _steadiness(be, spectrum, valid))
    steady = 2 * be.count(is_steady) > be.count(power > 0)
    line = be.real(steady) * be.asarray(1 - bands.members[:, Band.MAINS])
    interference = xp.sqrt(be.project(line * middle(be, power), bands.members))
    # The rest of a band stands in for its lines, unless there is no rest.
    left = be.project(1 - line, bands.members) / be.asarray(np.maximum(bands.widths, 1.0))
    left = be.matmul(left, be.asarray(bands.members.T))
    sieve = xp.where(left > 0, (1 - line) * ratio(be, 1.0, xp.sqrt(left)), 1.0)
    return xp.reshape(xp.stack([sieve, sieve], axis=-1), (items, 1, 1, width)), interference


@formula
def _steadiness(be: Backend, spectrum: Array, valid: Array) -> tuple[Array, Array]:
    """(items, channels, coefficients - 1): the mean power, and whether it hardly varies."""
    xp, weights, count = be.xp, be.real(valid)[..., None], be.count(valid)[..., None]
    # Every second of these is a bin's. Skipping the others would cost more than they do.
    power = spectrum[..., :-1] ** 2 + spectrum[..., 1:] ** 2
    size, power = (ratio(be, xp.sum(weights * x, axis=2), count) for x in (xp.sqrt(power), power))
    return power, power < (1 + _STEADY_LINE**2) * size * size
