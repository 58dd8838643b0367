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
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.windows import Windows
from gpubad._spatial.contacts import is_intracranial
from gpubad._spatial.splines import cache
from gpubad.criteria._auto import network
from gpubad.criteria._auto.bands import Bands, bands_for
from gpubad.criteria._auto.features import STRETCH, Features, features_of
from gpubad.criteria._auto.graph import Places, Sensors, places_of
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
# A window of a channel takes about this many elements on its way through the network.
_ELEMENTS = 512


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
    seen = transform(context, windows)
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
    is_sampled = np.isin(np.arange(len(windows)), sampled)
    joined = _joined(context, windows)[layout] & (np.arange(layout.shape[1]) > 0)
    bands, known = bands_for(windows.length, context.sfreq), context.shared(places)
    weights = weights_on(be)

    each_section = channels * layout.shape[1] * _ELEMENTS
    at_once = max(1, context.tile // each_section)
    by_item, by_section = _pieces(items, at_once), _pieces(len(layout), at_once // items)

    def transformed() -> Iterator[tuple[Transformed, slice]]:
        """One thread reads the samples, in their order, while the others judge."""
        for own in by_section:
            starts = windows.starts[layout[own.start, 0] : layout[own.stop - 1, -1] + 1]
            seen = transform(context, Windows(starts, windows.length))
            yield from ((Transformed(*(x[some, ...] for x in seen)), own) for some in by_item)

    def judge(part: tuple[Transformed, slice]) -> list[Array]:
        """The parts of `Judged`, with windows or sections as third axis."""
        seen, own = part
        first, heard = layout[own.start, 0], layout[own][speaks[own]]
        chosen = be.asarray(np.flatnonzero(is_sampled[heard]))
        sample = _taken(be, seen.spectrum[..., : bands.low], chosen)
        batch = Transformed(*(_side_by_side(be, x, layout[own] - first) for x in seen))
        follows = be.asarray(np.repeat(joined[own], seen.spectrum.shape[0], axis=0)[:, None])
        measured = measure(be, bands, known, batch, follows)
        features, usual = features_of(be, bands, known, batch, measured)
        *timeline, kinds, interference = (
            xp.moveaxis(xp.reshape(x, (own.stop - own.start, -1, *x.shape[1:])), 0, 2)
            for x in summarise(be, measured, usual, network.forward(be, weights, features))
        )
        timeline = [_end_to_end(be, x, speaks[own]) for x in timeline]
        glance = (x[:, :, : len(heard), ...] for x in (seen.shapes, seen.roughness, seen.cut))
        return [*timeline, *glance, sample, kinds, interference]

    found = be.map(judge, transformed(), context.block // (2 * at_once * each_section))
    parts = [_together(be, [next(found) for _ in by_item], 0) for _ in by_section]
    *timeline, shapes, roughness, cut, sample, kinds, interference = _together(be, parts, 2)
    seen = survey_of(context, windows, shapes, roughness, cut)
    context.leave_out(windows, ~seen.valid[:, 0, :])
    kinds, interference = xp.sum(kinds, axis=2), be.row_means(interference[:, 0, :])
    return Judged(bands, seen, Timeline(*timeline), kinds, interference, sampled, sample)


@formula
def _taken(be: Backend, x: Array, windows: Array) -> Array:
    return be.xp.take(x, windows, axis=2)


def _end_to_end(be: Backend, x: Array, speaks: np.ndarray) -> Array:
    """From (items, channels, sections, windows, ...), the windows in the mask `speaks`."""
    x = be.xp.reshape(x, (*x.shape[:2], -1, *x.shape[4:]))
    return x if speaks.all() else be.xp.take(x, be.asarray(np.flatnonzero(speaks)), axis=2)


def _pieces(count: int, step: int) -> list[slice]:
    step = max(1, step)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def _together(be: Backend, parts: list[list[Array]], axis: int) -> list[Array]:
    each = zip(*parts, strict=True)
    return parts[0] if len(parts) == 1 else [be.xp.concat(own, axis=axis) for own in each]


def _side_by_side(be: Backend, x: Array, layout: np.ndarray) -> Array:
    """Sections of the third axis, as further items."""
    xp, (items, channels, count, *rest) = be.xp, x.shape
    if count == layout.size:  # a view, unless there are several of both
        each = xp.moveaxis(xp.reshape(x, (items, channels, *layout.shape, *rest)), 2, 0)
        return xp.reshape(each, (-1, *each.shape[2:]))
    return xp.concat([x[:, :, a : b + 1, ...] for a, b in layout[:, [0, -1]].tolist()], axis=0)
