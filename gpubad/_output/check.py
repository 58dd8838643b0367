"""Reads all of a written file back, and compares it with the source and the repair."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend import backend_of
from gpubad._backend.host import Block, errors
from gpubad._engine.progress import Progress
from gpubad._input.mne_objects import timeline_of
from gpubad._input.sources import RawSource
from gpubad._input.timeline import Event
from gpubad._output import tracks
from gpubad._output.events import Placement
from gpubad._output.tracks import Track

# The source is read again in blocks that end elsewhere, so that a reader whose samples depend on
# the block is caught too.
_OTHER_BLOCKS = 1.4
# Two integers that differ are a whole step apart, and this share of one is arithmetic.
_SAME_INTEGER = 1e-3
# Below this, float32 has no full precision.
_TINY = 1e-37
_SAME_RATE, _SAME_CLOCK_SECONDS = 1e-12, 2e-6


def fif_units(info: Any) -> list[int]:
    return [int(channel["unit"]) for channel in info["chs"]]


class Found(NamedTuple):
    """A file as it is read back."""

    info: Any
    #: By channel. A unit is as the format spells it.
    names: list[str]
    units: Sequence[Any]
    rates: Sequence[float]
    totals: Sequence[int]
    #: Rows of one rate, in the units that the file states.
    read: Callable[[np.ndarray, int, int], np.ndarray]
    events: Sequence[Event]
    start: datetime | None
    #: When each run begins.
    clock: Sequence[float] = (0.0,)
    #: If the `errors` of all rows can be had without reading them: from what is wanted, its first
    #: sample and the precision.
    errors: Callable[[Block, int, float], Sequence[np.ndarray]] | None = None

    @classmethod
    def of_raw(cls, raw: Any) -> "Found":
        source, timeline, count = RawSource(raw), timeline_of(raw), len(raw.ch_names)
        return cls(
            raw.info,
            list(raw.ch_names),
            fif_units(raw.info),
            [raw.info["sfreq"]] * count,
            [raw.n_times] * count,
            lambda rows, start, stop: source.read(rows, start, stop)[0],
            timeline.events,
            timeline.start,
        )


@dataclass
class Promise:
    """What a writer says that its file holds: the source and the repair, less the `losses`."""

    read_back: Callable[[], Found]
    names: list[str]
    units: Sequence[Any]
    tracks: list[Track]
    events: Sequence[Event]
    #: None if the file has no date to compare.
    start: datetime | None
    #: None if the runs lie on the clock, as in the source.
    placement: Placement | None
    #: By channel, the step between stored values; and for floats, that as a share of the value.
    steps: np.ndarray
    precision: float
    #: The channels whose untouched samples are stored exactly as in the source.
    verbatim: np.ndarray
    losses: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    clock: Sequence[float] = (0.0,)
    #: The header is the source's own, so only what is not in the source's file can be lost.
    is_copy: bool = False
    #: The Info that was written, if the writer has changed it.
    info: Any = None
    #: If some channels are copied byte for byte: the tracks of the others, and their own check.
    shortcut: tuple[Sequence[Track], Callable[[], None]] | None = None


class Mismatch(ValueError):
    """What differs, as the end of a sentence."""


def compare(promise: Promise, found: Found, triggers: np.ndarray, progress: Progress) -> None:
    """Raises `Mismatch`. The whole numbers of the channels in the mask `triggers` must be exact."""
    if found.names != promise.names:
        raise Mismatch("its channels' names differ")
    if list(found.units) != list(promise.units):
        raise Mismatch("its channels' units differ")
    if promise.start is not None and (
        found.start is None
        or abs((found.start - promise.start).total_seconds()) > _SAME_CLOCK_SECONDS
    ):
        raise Mismatch(f"it begins at {found.start}, not at {promise.start}")
    if not np.array_equal(found.clock, promise.clock):
        raise Mismatch("its pauses differ")
    _compare_events(promise.events, found.events, max(track.sfreq for track in promise.tracks))
    for track in promise.tracks:
        for row in track.rows.tolist():
            rate, total = found.rates[row], found.totals[row]
            if total != track.total or abs(rate / track.sfreq - 1) > _SAME_RATE:
                raise Mismatch(
                    f"{found.names[row]} has {total} samples at {rate} Hz, not {track.total} at "
                    f"{track.sfreq} Hz"
                )
    computed, compare_copied = promise.shortcut or (promise.tracks, lambda: None)
    compare_copied()
    for track in computed:
        compare_block = partial(_compare_samples, promise, found, track, triggers)
        width = track.lazy_width if found.errors else track.width
        length = max(1, int(_OTHER_BLOCKS * tracks.BLOCK / width))
        for _ in track.map_blocks(compare_block, progress, length):
            pass


def _compare_events(promised: Sequence[Event], found: Sequence[Event], sfreq: float) -> None:
    wanted, got = (
        sorted((own.sample(sfreq), own.text, sorted(own.channels), own.duration) for own in events)
        for events in (promised, found)
    )
    for own, other in zip(wanted, got, strict=False):
        if own[:3] != other[:3] or abs(own[3] - other[3]) * sfreq > 1:
            raise Mismatch(
                f"{own[1]!r} on sample {own[0]} for {own[3]:g} s has become {other[1]!r} on "
                f"sample {other[0]} for {other[3]:g} s"
            )
    if len(wanted) != len(got):
        raise Mismatch(f"it has {len(got)} annotations, not {len(wanted)}")


def _compare_samples(
    promise: Promise, found: Found, track: Track, triggers: np.ndarray, start: int, stop: int
) -> None:
    wanted = (track.read_lazily if found.errors else track.read)(start, stop)
    steps = promise.steps[track.rows, None]
    with np.errstate(invalid="ignore"):  # infinity less infinity
        if found.errors:
            largest, beyond_rounding = found.errors(wanted, start, promise.precision)
        else:
            got, be = found.read(track.rows, start, stop), backend_of(None, "float64")
            largest, beyond_rounding = errors(be, wanted, got, promise.precision)
        is_same = largest <= _SAME_INTEGER * steps[:, 0]
        is_rounded = ~triggers[track.rows] & (beyond_rounding <= steps[:, 0] / 2)
        if (exact := is_rounded & ~is_same & promise.verbatim[track.rows]).any():
            is_rounded[exact] = track.changed(start, stop)[exact].all(axis=1)
        doubtful = np.flatnonzero(~(is_same | is_rounded))
        if not len(doubtful):
            return
        got = found.read(track.rows[doubtful], start, stop) if found.errors else got[doubtful]
        wanted, steps = wanted[doubtful], steps[doubtful]
        error = np.abs(wanted - got)
        allowed = steps / 2 + _TINY + promise.precision * np.abs(wanted)
        if (verbatim := promise.verbatim[track.rows[doubtful]]).any():
            allowed[verbatim[:, None] & ~track.changed(start, stop)[doubtful]] = 0
        codes = np.flatnonzero(triggers[track.rows[doubtful]] & (steps[:, 0] == 0))
        whole = wanted[codes] == np.rint(wanted[codes])
        allowed[codes] = np.where(whole, 0, allowed[codes])
        wrong = ~(error <= allowed + _SAME_INTEGER * steps) | np.isinf(error)
    if wrong.any():
        wrong &= (wanted != got) & ~(np.isnan(wanted) & np.isnan(got))
    if wrong.any():
        number, sample = np.argwhere(wrong)[0]
        raise Mismatch(
            f"sample {start + sample} of {found.names[track.rows[doubtful[number]]]} is "
            f"{got[number, sample]:.9g}, not {wanted[number, sample]:.9g}"
        )
