"""Has the network judge a recording, about a minute at a time.

Each section stands alone, so a night is judged exactly as the minutes that the network has learned
from, and only a few numbers are kept of each window.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend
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
from gpubad.criteria._bandwidth import spread_out
from gpubad.criteria._protocol import CannotRun, Context
from gpubad.criteria._verdicts import need_channels

_LONGEST_SECTION = 64
# The tests on pairs and on the whole recording read this many windows, spread over it.
_SAMPLED = 60
# Less than this holds no EEG rhythm.
_SHORTEST_SECONDS, _LOWEST_HZ = 0.25, 20.0
# A window of a channel takes about this many elements on its way through the network, and the
# sections of this many tiles are read at a time.
_ELEMENTS, _TILES_AT_ONCE = 512, 4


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
    each_section = context.shape[0] * context.shape[1] * layout.shape[1] * _ELEMENTS
    step = max(1, _TILES_AT_ONCE * context.tile // each_section)
    # Of two sections that overlap, the later one speaks.
    stops = np.r_[layout[1:, 0], len(windows)]
    parts = [
        _judge_sections(context, layout[first : first + step], stops[first : first + step], sampled)
        for first in range(0, len(layout), step)
    ]
    *timeline, shapes, roughness, cut, sample, kinds, interference = _together(be, parts, 2)
    seen = survey_of(context, windows, shapes, roughness, cut)
    context.leave_out(windows, ~seen.valid[:, 0, :])
    bands, kinds = bands_for(windows.length, context.sfreq), xp.sum(kinds, axis=2)
    interference = be.row_means(interference[:, 0, :])
    return Judged(bands, seen, Timeline(*timeline), kinds, interference, sampled, sample)


def _judge_sections(
    context: Context, layout: np.ndarray, stops: np.ndarray, sampled: np.ndarray
) -> list[Array]:
    """The parts of `Judged` up to each section's stop, with windows or sections as third axis."""
    be, xp = context.backend, context.xp
    items, channels, _ = context.shape
    sections, length = layout.shape
    windows, first = context.shared(windows_of), layout[0, 0]
    bands, known = bands_for(windows.length, context.sfreq), context.shared(places)
    seen = transform(context, Windows(windows.starts[first : layout[-1, -1] + 1], windows.length))
    joined = context.shared(_joined, windows)[layout] & (np.arange(length) > 0)
    weights = {name: be.constant(own) for name, own in network.trained().items()}

    def judge(part: tuple[slice, slice]) -> list[Array]:
        some, own = part
        starts = (layout[own, 0] - first).tolist()
        batch = Transformed(*(_side_by_side(be, x[some, ...], starts, length) for x in seen))
        follows = be.asarray(np.tile(joined[own], (some.stop - some.start, 1))[:, None])
        measured = measure(be, bands, known, batch, follows)
        features, usual = features_of(be, bands, known, batch, measured)
        found = summarise(be, measured, usual, network.forward(be, weights, features))
        return [xp.reshape(x, (-1, len(starts), *x.shape[1:])) for x in found]

    at_once = max(1, context.tile // (channels * length * _ELEMENTS))
    by_item, by_section = _pieces(items, at_once), _pieces(sections, at_once // items)
    found = be.map(judge, [(some, own) for some in by_item for own in by_section])
    rows = [_together(be, [next(found) for _ in by_section], 1) for _ in by_item]
    *timeline, kinds, interference = (xp.moveaxis(x, 1, 2) for x in _together(be, rows, 0))

    speaks = np.flatnonzero(layout < stops[:, None])
    timeline = [xp.reshape(x, (items, channels, -1, *x.shape[4:])) for x in timeline]
    if len(speaks) < layout.size:
        timeline = [xp.take(x, be.asarray(speaks), axis=2) for x in timeline]
    chosen = be.asarray(sampled[(sampled >= first) & (sampled < stops[-1])] - first)
    sample = xp.take(seen.spectrum[..., : bands.low], chosen, axis=2)
    glance = (x[:, :, : len(speaks), ...] for x in (seen.shapes, seen.roughness, seen.cut))
    return [*timeline, *glance, sample, kinds, interference]


def _pieces(count: int, step: int) -> list[slice]:
    step = max(1, step)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def _together(be: Backend, parts: list[list[Array]], axis: int) -> list[Array]:
    each = zip(*parts, strict=True)
    return parts[0] if len(parts) == 1 else [be.xp.concat(own, axis=axis) for own in each]


def _side_by_side(be: Backend, x: Array, starts: list[int], length: int) -> Array:
    """Sections of the third axis, as further items."""
    each = [x[:, :, start : start + length, ...] for start in starts]
    if len(each) == 1:
        return each[0]
    return be.xp.reshape(be.xp.stack(each, axis=1), (-1, *each[0].shape[1:]))
