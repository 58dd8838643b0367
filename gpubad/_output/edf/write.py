"""An EDF or BDF file: a copy of one, or else a recording fitted to the format."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np

from gpubad._input.edf.header import NOTE_LABELS, WIDTHS, Header, Signal
from gpubad._input.edf.notes import Notes, read_notes
from gpubad._input.rates import OneRate
from gpubad._input.timeline import Event
from gpubad._output.check import Promise
from gpubad._output.description import Unit, electrodes, units
from gpubad._output.edf import header as new
from gpubad._output.edf import notes as entries
from gpubad._output.edf import records, scaling, triggers
from gpubad._output.events import NOT_RECORDED, Placement, at_stored_rate, can_fill, converted
from gpubad._output.repaired import Repaired
from gpubad._output.rounding import NEARLY, Survey
from gpubad._output.tracks import Track, at_one_rate, at_own_rates
from gpubad._output.wording import changes, fitted_names, fitted_texts, in_ascii, lost_extras

_LABEL, _UNIT = 16, 8


@dataclass
class _Draft:
    header: Header
    #: In each signal's own unit.
    tracks: list[Track]
    #: What each record of each annotation signal holds, and the events among that.
    notes: list[list[bytes]]
    events: Sequence[Event]
    start: datetime | None
    placement: Placement | None
    clock: Sequence[float] = (0.0,)
    losses: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def write(repaired: Repaired, path: Path) -> Promise:
    width, source = WIDTHS[path.suffix.lower()], repaired.recording.source
    if isinstance(source, OneRate) and source.signals.path.suffix.lower() in WIDTHS:
        draft, scaled = _copy(repaired, source, width)
    else:
        draft, scaled = _conversion(repaired, width)
    fitted = iter(scaled.signals)
    signals = [own if own.holds_notes else next(fitted) for own in draft.header.signals]
    header = replace(draft.header, signals=signals)
    records.write_records(path, header, width, scaled.tracks, draft.notes, repaired.progress)
    return Promise(
        partial(records.read_back, path),
        *records.names_and_units(header),
        scaled.tracks,
        draft.events,
        draft.start,
        draft.placement,
        scaled.steps,
        NEARLY,
        scaled.verbatim,
        draft.losses + scaled.losses,
        draft.remarks + scaled.notes,
        draft.clock,
        is_copy=isinstance(source, OneRate) and source.signals.path.suffix.lower() in WIDTHS,
    )


def _copy(repaired: Repaired, source: OneRate, width: int) -> tuple[_Draft, scaling.Scaled]:
    """The source's own header, rates and annotations, in the same width or the other."""
    stored, before = Header.read(source.signals.path), source.signals.dtype.itemsize
    notes, losses = read_notes(source.signals, stored), []
    # Between EDF and BDF, a trigger must mean to MNE what it did.
    recoded = source.signals.masked[repaired.kept] & (width != before)
    if width == before:
        as_stored = replace(source, signals=source.signals.as_stored(stored))
        repaired = replace(repaired, recording=replace(repaired.recording, source=as_stored))
    else:
        losses += triggers.cut_by_mne(repaired)
    gains, numbers = (own[repaired.kept] for own in (source.signals.gains, source.signals.numbers))
    header = replace(
        stored,
        records=source.signals.records,
        signals=[
            own for number, own in enumerate(stored.signals) if own.holds_notes or number in numbers
        ],
    )
    tracks = [track.divided(gains) for track in at_own_rates(repaired)]
    signals = [stored.signals[number] for number in numbers]
    if width < before:
        scaled = scaling.anew(repaired, signals, tracks, Survey.of(tracks, repaired), width)
    else:
        scaled = scaling.as_before(repaired, signals, tracks, gains, recoded, width)
    draft = _annotated(repaired, _in_width(header, before, width), notes, scaled.tracks, width)
    draft.losses += losses
    return draft, scaled._replace(tracks=draft.tracks)


def _in_width(header: Header, before: int, width: int) -> Header:
    if width == before:
        return header
    kind = {2: b"", 3: b"24BIT"}[width]
    if header.kind[3:4] == b"+":
        kind = new.CONTINUOUS[width][:3] + header.kind[3:]
    signals = [entries.note_signal(width) if own.holds_notes else own for own in header.signals]
    return replace(header, version=new.VERSIONS[width], kind=kind, signals=signals)


def _annotated(
    repaired: Repaired, header: Header, notes: Notes, tracks: list[Track], width: int
) -> _Draft:
    """With the marks added. Pauses stay, unless MNE would then misplace an annotation."""
    timeline, seconds, marks = repaired.timeline, float(header.seconds), repaired.marks
    events, clock = [*notes.events, *marks], notes.times.tolist()
    draft = _Draft(header, tracks, notes.stored, events, timeline.start, None, clock)
    if len(notes.times) > 1:
        paused = timeline.recorded[1]
        late = any(own.onset > paused or own.onset + own.duration > paused for own in draft.events)
        if late and can_fill(repaired):
            return _filled(repaired, draft, notes.delay, width)
        draft.remarks.append("The pauses are kept. MNE ignores them, and misplaces what follows.")
    if marks and not notes.stored:
        kind = new.CONTINUOUS[width] if new.may_be_plus(header) else header.kind
        draft.header = replace(
            header, kind=kind, signals=[*header.signals, entries.note_signal(width)]
        )
        draft.notes = [entries.stamps(header.records, header.seconds, notes.delay)]
        if kind != new.CONTINUOUS[width]:
            draft.remarks.append(
                "The header does not allow EDF+, so strict viewers show the marks as a signal. "
                "MNE reads them."
            )
    if marks:
        room = width * next(own.samples for own in draft.header.signals if own.holds_notes)
        first = entries.with_events(draft.notes[0], marks, notes.delay, seconds, room)
        draft.notes = [first, *draft.notes[1:]]
    return draft


def _filled(repaired: Repaired, draft: _Draft, delay: Decimal, width: int) -> _Draft:
    header, seconds = draft.header, float(draft.header.seconds)
    counts = [own.samples for own in header.signals if not own.holds_notes]
    sfreq = max(counts) / seconds
    placement = Placement.of(repaired, seconds / np.gcd.reduce(counts))
    kind = new.CONTINUOUS[width] + header.kind[5:] if header.kind[3:4] == b"+" else header.kind
    filled = _on_records(
        replace(header, kind=kind),
        draft.tracks,
        placement.events(draft.events, sfreq),
        placement,
        delay,
    )
    filled.notes += [[b""] * filled.header.records for _ in draft.notes[1:]]
    filled.start, filled.losses = draft.start, placement.losses(sfreq) + filled.losses
    return filled


def _on_records(
    header: Header, tracks: list[Track], events: list[Event], placement: Placement, delay: Decimal
) -> _Draft:
    """A continuous file of whole records. The tracks are as recorded, and the events placed."""
    counts = [own.samples for own in header.signals if not own.holds_notes]
    fastest, count = max(tracks, key=lambda track: track.sfreq), max(counts)
    total = round(placement.end * fastest.sfreq)
    number, stored = -(-total // count), count / float(header.seconds)
    seconds = number * count / fastest.sfreq
    tracks = [placement.track(track, seconds) for track in tracks]
    losses = []
    if added := number * count - total:
        events = [*events, Event(placement.end, added / fastest.sfreq, NOT_RECORDED)]
        losses.append(f"{added} samples are added to fill the last record, as {NOT_RECORDED}.")
    events, retimed = at_stored_rate(events, fastest, stored)
    tracks = [replace(track, sfreq=track.sfreq / fastest.sfreq * stored) for track in tracks]
    stamps = entries.stamps(number, header.seconds, delay)
    notes = entries.with_events(stamps, events, delay, float(header.seconds), 0)
    header = replace(header, records=number)
    return _Draft(header, tracks, [notes], events, None, placement, losses=losses + retimed)


def _conversion(repaired: Repaired, width: int) -> tuple[_Draft, scaling.Scaled]:
    track, losses = at_one_rate(repaired)
    placed, placement, events, lost = converted(repaired, track)
    names, renamed = fitted_names(repaired.names, _label, _LABEL)
    fitted, reworded = fitted_texts(events, entries.fit_text)
    fitted = entries.one_a_channel(fitted, dict(zip(repaired.names, names, strict=True)))
    losses += lost + renamed + reworded + lost_extras(events) + triggers.cut_by_mne(repaired)

    own_units, survey = _surveyed(repaired, track)
    unit_names = [in_ascii(unit.name)[:_UNIT] for unit in own_units]
    losses += changes("Units are respelled", [unit.name for unit in own_units], unit_names)
    count, duration = new.record_layout(track.sfreq, placed.total, width * len(names))
    filters = f"HP:{repaired.info['highpass']:g}Hz LP:{repaired.info['lowpass']:g}Hz".encode()
    signals = [
        Signal(name.encode(), b"", unit.encode(), b"0", b"1", b"0", b"1", filters, b"%d" % count)
        for name, unit in zip(names, unit_names, strict=True)
    ]
    track = track.divided(np.array([unit.scale for unit in own_units]))
    scaled = scaling.anew(repaired, signals, [track], survey, width)

    start = repaired.timeline.start
    header = new.new_header(repaired.info, start, width)
    header = replace(header, duration=duration, signals=[*signals, entries.note_signal(width)])
    delay = Decimal(start.microsecond if start else 0).scaleb(-6).normalize()
    draft = _on_records(header, scaled.tracks, fitted, placement, delay)
    if start and start.year not in new.YEARS:
        losses.append(f"The date is lost: EDF and BDF cannot hold the year {start.year}.")
    else:
        draft.start = start
    if start is None or start.microsecond:
        unseen = (
            "to the second alone" if start else f"as 1 January {new.YEARS[0]}, for want of a date"
        )
        draft.remarks.append(f"MNE reads the start of this file {unseen}.")
    draft.losses = losses + draft.losses
    return draft, scaled._replace(tracks=draft.tracks)


def _label(name: str) -> str:
    label = in_ascii(name).strip()
    return (
        label.replace(" ", "_")
        if label[:_LABEL].strip().encode() in NOTE_LABELS.values()
        else label
    )


def _surveyed(repaired: Repaired, track: Track) -> tuple[list[Unit], Survey]:
    """The units to write, and the values in those."""
    on_body = electrodes(repaired.recording)[repaired.kept]
    own_units = [
        unit.for_people(small) for unit, small in zip(units(repaired), on_body, strict=True)
    ]
    scales = np.array([unit.scale for unit in own_units])
    return own_units, Survey.of([track.divided(scales)], repaired)
