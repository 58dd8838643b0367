"""How the channels relate to each other, in a sample of the windows that is cut into sections."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.correlation import correlation_of, gram
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import percentiles
from gpubad._numerics.windows import Windows
from gpubad.criteria._auto.bands import EEG_BANDS, FAST_BANDS
from gpubad.criteria._auto.survey import bridged_over, survey
from gpubad.criteria._bandwidth import spread_out
from gpubad.criteria._protocol import CannotRun, Context

# Ten windows give steady medians, and six sections catch a fault of a tenth of the time or more.
_SECTION_WINDOWS, _MOST_SECTIONS = 10, 6
# Each section has a channel-by-channel matrix; together they may have this many entries.
_MOST_ENTRIES = 1 << 23
#: Percentiles of a channel's windows that show its calm and its lively level.
CALM, LIVELY = 20, 80
# Less than this holds no EEG rhythm.
_SHORTEST_SECONDS, _LOWEST_HZ = 0.25, 20.0


class Sample(NamedTuple):
    #: (sampled,): the windows of the survey that were taken.
    chosen: Array
    #: (items, 1, sampled)
    valid: Array
    #: (items, channels, sampled, EEG bands, coefficients)
    coefficients: Array
    #: (items, sections): most of the section's windows are valid.
    sound: Array
    #: (items, sections, channels, windows, bands, coefficients): the EEG bands and two fast ones,
    #: each of unit size in every window, so that neither a blink nor a burst decides anything.
    directions: Array
    #: (items, sections, channels, bands): their usual sizes for each bin.
    densities: Array
    #: (items, sections, channels, channels), in the EEG bands.
    correlation: Array
    #: (items, sections, 1): the SD of such a correlation between unrelated channels.
    chance: Array
    #: (items, 1): the same for the mean over all sections.
    overall_chance: Array
    #: (items, sections, channels, bands): each channel's usual amplitudes.
    amplitudes: Array
    #: The same shape: the log of their lively over their calm level.
    swing: Array


def sample(context: Context) -> Sample:
    be, xp = context.backend, context.xp
    seen = context.shared(survey)
    (items, channels), count = context.shape[:2], len(seen.windows)
    if seen.windows.length < _SHORTEST_SECONDS * context.sfreq or context.sfreq < _LOWEST_HZ:
        raise CannotRun(
            f"needs at least {_SHORTEST_SECONDS:g} s of continuous data, sampled at "
            f"{_LOWEST_HZ:g} Hz or more"
        )
    sections = max(1, min(count // _SECTION_WINDOWS, _MOST_SECTIONS, _MOST_ENTRIES // channels**2))
    each = min(count, _SECTION_WINDOWS * _MOST_SECTIONS) // sections
    taken = spread_out(count, sections * each)
    chosen = be.asarray(taken)
    valid, cut, amplitudes = (
        xp.take(x, chosen, axis=-1) for x in (seen.valid, seen.interrupted, seen.amplitudes)
    )

    def measure(x: Array, cut: Array) -> Array:
        x = bridged_over(context, seen.bands.thin(be, x), xp.matrix_transpose(cut)[:, None, ...])
        return seen.bands.coefficients(be, x, *EEG_BANDS, *FAST_BANDS)

    windows = Windows(seen.windows.starts[taken], seen.windows.length)
    coefficients = context.map_windows(measure, windows, "unchecked", along=[cut])
    slow = len(EEG_BANDS)
    in_sections = xp.reshape(
        coefficients, (items, channels, sections, each, *coefficients.shape[3:])
    )
    in_sections = xp.permute_dims(in_sections, (0, 2, 1, 3, 4, 5))
    counted = xp.reshape(valid, (items, sections, 1, each))
    sizes = xp.sqrt(be.vecdot(in_sections, in_sections))
    directions = in_sections * ratio(be, be.real(counted)[..., None], sizes)[..., None]
    rows = xp.reshape(directions[..., :slow, :], (items, sections, channels, -1))
    amplitudes = xp.reshape(amplitudes, (items, channels, -1, sections, each))
    levels = xp.concat(
        [xp.permute_dims(amplitudes, (0, 3, 1, 2, 4)), xp.matrix_transpose(sizes)], axis=3
    )
    calm, usual, lively = percentiles(be, levels, counted[..., None, :], CALM, 50, LIVELY)
    bins = [seen.bands.bins(band) for band in (*EEG_BANDS, *FAST_BANDS)]
    count, split = be.count(counted), len(seen.bands.widths)
    # Under a Hann taper, a bin's two coefficients count as about one independent value.
    independent = xp.clip(count * sum(bins[:slow]), min=1.0)
    return Sample(
        chosen,
        valid,
        coefficients[..., :slow, :],
        2 * count[..., 0] >= each,
        directions,
        usual[..., split:, 0] * be.asarray(np.maximum(bins, 1) ** -0.5),
        correlation_of(be, gram(be, rows)),
        independent**-0.5,
        xp.sum(independent, axis=1) ** -0.5,
        usual[..., :split, 0],
        xp.log(ratio(be, lively, calm) + be.eps)[..., :split, 0],
    )
