"""How the channels relate to each other, in a sample of the windows that is cut into sections."""

from typing import NamedTuple

from gpubad._backend import Array
from gpubad._numerics.correlation import correlation_of, gram
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad._numerics.windows import Windows
from gpubad.criteria._auto.bands import EEG_BANDS
from gpubad.criteria._auto.survey import bridged_over, survey
from gpubad.criteria._bandwidth import spread_out
from gpubad.criteria._protocol import CannotRun, Context

# Ten windows give steady medians, and six sections catch a fault of a tenth of the time or more.
_SECTION_WINDOWS, _MOST_SECTIONS = 10, 6
# Each section has a channel-by-channel matrix; together they may have this many entries.
_MOST_ENTRIES = 1 << 23
# Stretches of the mid band, each as wide as an EEG band.
_FAST_BANDS = ((25.5, 31.5), (33.5, 39.5))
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
    #: (items, sections, channels, channels), in the EEG bands and in the mid band. Every window
    #: and band has the same weight, so that neither a blink nor a burst decides.
    correlation: Array
    fast_correlation: Array
    #: (items, sections, 1): the SD of such a correlation between unrelated channels.
    chance: Array
    #: (items, sections, channels, bands): each channel's usual amplitudes.
    amplitudes: Array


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
        return seen.bands.coefficients(be, x, *EEG_BANDS, *_FAST_BANDS)

    windows = Windows(seen.windows.starts[taken], seen.windows.length)
    coefficients = context.map_windows(measure, windows, "unchecked", along=[cut])
    weights = ratio(be, be.real(valid)[..., None], xp.sqrt(be.vecdot(coefficients, coefficients)))
    even = coefficients * weights[..., None]

    def correlation(bands: slice) -> Array:
        rows = xp.reshape(even[..., bands, :], (items, channels, sections, -1))
        return correlation_of(be, gram(be, xp.permute_dims(rows, (0, 2, 1, 3))))

    in_section = xp.reshape(valid, (items, sections, each))
    counted, slow = be.count(in_section), len(EEG_BANDS)
    amplitudes = xp.reshape(amplitudes, (items, channels, -1, sections, each))
    return Sample(
        chosen,
        valid,
        coefficients[..., :slow, :],
        2 * counted >= each,
        correlation(slice(0, slow)),
        correlation(slice(slow, slow + len(_FAST_BANDS))),
        # Under a Hann taper, a bin's two coefficients count as about one independent value.
        xp.clip(counted[..., None] * sum(seen.bands.widths[:slow]), min=1.0) ** -0.5,
        xp.permute_dims(middle(be, amplitudes, in_section[:, None, None, ...]), (0, 3, 1, 2)),
    )
