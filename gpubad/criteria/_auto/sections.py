"""Has the network judge a recording, about a minute at a time.

Each section stands alone, so a night is judged exactly as the minutes that the network has learned
from, and only a few numbers are kept of each window.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._common.spans import pieces
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.windows import Windows
from gpubad._spatial.contacts import is_intracranial
from gpubad._spatial.splines import cache
from gpubad.criteria._auto import network
from gpubad.criteria._auto.bands import Bands, bands_for
from gpubad.criteria._auto.features import STRETCH, Features, features_of
from gpubad.criteria._auto.graph import Places, Sensors, places_of
from gpubad.criteria._auto.layout import by_sections, end_to_end
from gpubad.criteria._auto.powers import measure
from gpubad.criteria._auto.survey import Survey, survey, survey_of, windows_of
from gpubad.criteria._auto.timeline import Timeline, summarise
from gpubad.criteria._auto.transform import Transformed, transform
from gpubad.criteria._auto.weights import weights_on
from gpubad.criteria._bandwidth import spread_out
from gpubad.criteria._protocol import CannotRun, Context
from gpubad.criteria._verdicts import need_channels

_LONGEST_SECTION = 64
# The tests on pairs and on the whole recording read this many windows, spread over it.
_SAMPLED = 60
# Less than this holds no EEG rhythm.
_SHORTEST_SECONDS, _LOWEST_HZ = 0.25, 20.0
# A window of a channel takes about this many elements on its way through the network. So many
# tiles are judged in one piece, which keeps Python's share small.
_ELEMENTS, _TILES = 512, 2


class Judged(NamedTuple):
    bands: Bands
    seen: Survey
    timeline: Timeline
    #: (items, channels, kinds): the log odds of each, summed over the faulty windows.
    kinds: Array
    #: (items,): the lines of machines as a multiple of the EEG's size.
    interference: Array
    #: Which windows were sampled, and their coefficients under the high band.
    sampled: np.ndarray
    sample: Array


def intracranial(context: Context) -> bool:
    return is_intracranial(context.ch_type, context.ch_names, context.positions)


def places(context: Context) -> Places:
    sensors = Sensors.MEG if context.ch_type in MEG_TYPES else Sensors.SCALP
    sensors = Sensors.CONTACTS if context.shared(intracranial) else sensors
    key = ("places", sensors, context.positions.tobytes())
    found = cache.get(key, partial(places_of, context.positions, sensors))
    return Places(*map(context.backend.asarray, found))


def _joined(context: Context, windows: Windows) -> np.ndarray:
    """Which windows follow straight on the one before."""
    follows = np.diff(windows.starts, prepend=0) == windows.length
    return np.asarray(follows & ~np.isin(windows.starts, context.spans[:, 0]))


def features_of_one(context: Context) -> Features:
    """Of a recording as one section, for training."""
    be, windows = context.backend, windows_of(context)
    bands, joined = bands_for(windows.length, context.sfreq), _joined(context, windows)
    seen = transform(context, windows, np.arange(len(windows))[None])
    measured = measure(be, bands, places(context), seen, be.asarray(joined[None, None]))
    return features_of(be, bands, places(context), seen, measured)[0]


def surveyed(context: Context) -> Survey:
    """From the one pass, or on its own where channels cannot be compared."""
    with suppress(CannotRun):
        return context.shared(judged).seen
    return context.shared(survey)


def _layout(count: int) -> np.ndarray:
    """(sections, windows): equally long, so that they make a batch. The last two may overlap."""
    sections = -(-count // _LONGEST_SECTION)
    length = min(count, -(-count // (sections * STRETCH)) * STRETCH)
    return np.minimum(np.arange(sections) * length, count - length)[:, None] + np.arange(length)


def judged(context: Context) -> Judged:
    be, xp = context.backend, context.xp
    need_channels(context, 4)
    windows = context.shared(windows_of)
    if windows.length < _SHORTEST_SECONDS * context.sfreq or context.sfreq < _LOWEST_HZ:
        raise CannotRun(
            f"needs at least {_SHORTEST_SECONDS:g} s of continuous data, sampled at "
            f"{_LOWEST_HZ:g} Hz or more"
        )
    layout, sampled = _layout(len(windows)), spread_out(len(windows), _SAMPLED)
    items, channels, _ = context.shape
    # Of two sections that overlap, the later one speaks.
    speaks = layout < np.r_[layout[1:, 0], len(windows)][:, None]
    is_sampled = np.isin(layout, sampled) & speaks
    joined = _joined(context, windows)[layout] & (np.arange(layout.shape[1]) > 0)
    bands, known = bands_for(windows.length, context.sfreq), context.shared(places)
    weights = weights_on(be)

    each_section = channels * layout.shape[1] * _ELEMENTS
    at_once = max(1, _TILES * context.tile // each_section)
    by_item, by_section = pieces(0, items, at_once), pieces(0, len(layout), at_once // items)

    def transformed() -> Iterator[tuple[Transformed, slice]]:
        """One thread reads the samples, in their order, while the others judge."""
        for own in by_section:
            first, last = layout[own.start, 0], layout[own.stop - 1, -1]
            read = Windows(windows.starts[first : last + 1], windows.length)
            seen = transform(context, read, layout[own] - first)
            for some in by_item if len(by_item) > 1 else [slice(None)]:
                yield Transformed(*(x[some, ...] for x in seen)), own

    def judge(part: tuple[Transformed, slice]) -> list[Array]:
        """The parts of `Judged`, with windows or sections as third axis."""
        seen, own = part
        count = own.stop - own.start
        sample = _sample(be, seen.spectrum[..., : bands.low], is_sampled[own])
        follows = be.asarray(np.repeat(joined[own], seen.cut.shape[0] // count, axis=0)[:, None])
        measured = measure(be, bands, known, seen, follows)
        features, usual = features_of(be, bands, known, seen, measured)
        found = summarise(be, measured, usual, network.forward(be, weights, features))
        *by_window, kinds, interference = (
            by_sections(be, x, count) for x in (seen.shapes, seen.roughness, seen.cut, *found)
        )
        return [*(end_to_end(be, x, speaks[own]) for x in by_window), sample, kinds, interference]

    found = be.map(judge, transformed(), context.block // (2 * at_once * each_section))
    parts = [_together(be, [next(found) for _ in by_item], 0) for _ in by_section]
    shapes, roughness, cut, *timeline, sample, kinds, interference = _together(be, parts, 2)
    seen = survey_of(context, windows, shapes, roughness, cut)
    context.leave_out(windows, ~seen.valid[:, 0, :])
    kinds, interference = xp.sum(kinds, axis=2), be.row_means(interference[:, 0, :])
    return Judged(bands, seen, Timeline(*timeline), kinds, interference, sampled, sample)


def _sample(be: Backend, x: Array, chosen: np.ndarray) -> Array:
    """Of sections side by side, the windows in the mask `chosen` (sections, windows)."""
    items, stops = x.shape[0] // len(chosen), chosen.sum(axis=1).cumsum().tolist()
    sample = be.empty_as(x, (items, x.shape[1], stops[-1], x.shape[3]))
    for section in np.flatnonzero(chosen.any(axis=1)).tolist():
        windows = np.flatnonzero(chosen[section])
        own = x[section * items : (section + 1) * items, ...]
        place = slice(stops[section] - len(windows), stops[section])
        _taken(be, own, be.asarray(windows), out=sample[:, :, place, :])
    return sample


@formula
def _taken(be: Backend, x: Array, windows: Array) -> Array:
    return be.xp.take(x, windows, axis=2)


def _together(be: Backend, parts: list[list[Array]], axis: int) -> list[Array]:
    each = zip(*parts, strict=True)
    return parts[0] if len(parts) == 1 else [be.xp.concat(own, axis=axis) for own in each]
