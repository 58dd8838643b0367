"""An EDF or BDF file from one of the two, with its own header, rates and annotations."""

from dataclasses import replace
from decimal import Decimal

import numpy as np

from gpubad._input.edf.header import Header
from gpubad._input.edf.notes import Notes, read_notes
from gpubad._input.rates import OneRate
from gpubad._output.description import misread_in_a_copy
from gpubad._output.edf import biosemi, scaling, triggers
from gpubad._output.edf import header as new
from gpubad._output.edf import notes as entries
from gpubad._output.edf.draft import Draft, on_records
from gpubad._output.edf.verbatim import Verbatim
from gpubad._output.events import Placement, can_fill
from gpubad._output.repaired import Repaired
from gpubad._output.rounding import Survey
from gpubad._output.tracks import Track, at_own_rates


def copy_of(repaired: Repaired, width: int) -> tuple[Draft, scaling.Scaled, Verbatim | None]:
    source = repaired.recording.source
    assert isinstance(source, OneRate)
    stored, before = Header.read(source.signals.path), source.signals.dtype.itemsize
    notes = read_notes(source.signals, stored)
    if width == before:
        read = source.signals.as_stored(stored)
    else:
        # MNE scales a trigger in EDF and not in BDF, so it goes from one to the other as codes.
        named = np.isin(np.char.lower(repaired.recording.ch_names), triggers.MNE_NAMES)
        is_trigger = named & (np.array(repaired.recording.ch_types) == "stim")
        read = replace(source.signals, masked=source.signals.masked | is_trigger)
    recording = replace(repaired.recording, source=replace(source, signals=read))
    repaired, recoded = replace(repaired, recording=recording), read.masked[repaired.kept]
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
    changed = np.isin(repaired.kept, list(repaired.changes))
    if width < before:
        scaled = scaling.anew(repaired, signals, tracks, Survey.of(tracks, repaired), width)
    else:
        mended = [own.divided(gains) for own in at_own_rates(repaired, np.flatnonzero(changed))]
        stays = width == before and len(notes.times) <= 1
        scaled = scaling.as_before(
            repaired, signals, tracks, mended, gains, recoded, width, hopefully=stays
        )
    draft = _annotated(repaired, _in_width(header, before, width), notes, scaled.tracks, width)
    draft.losses += triggers.cut_by_mne(repaired)
    draft.remarks += misread_in_a_copy(repaired)
    verbatim = None
    if width == before and draft.placement is None:  # so every sample stays where it was
        verbatim = Verbatim(read, np.array(repaired.kept)[~changed], np.flatnonzero(~changed))
    return draft, scaled._replace(tracks=draft.tracks), verbatim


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
) -> Draft:
    """With the marks added. Pauses stay, unless MNE would then misplace an annotation."""
    timeline, seconds = repaired.timeline, float(header.seconds)
    labels = {name: name for name in repaired.names}
    on_channels = entries.one_a_channel(repaired.channel_marks, labels)
    events = [*notes.events, *repaired.marks]
    draft = Draft(header, tracks, notes.stored, events, timeline.start, None, notes.times.tolist())
    if len(notes.times) > 1:
        paused = timeline.recorded[1]
        late = any(own.onset > paused or own.onset + own.duration > paused for own in events)
        if late and can_fill(repaired):
            draft.events = [*events, *on_channels]
            return _filled(repaired, draft, notes.delay, width)
        draft.remarks.append("The pauses are kept. MNE ignores them, and misplaces what follows.")
        if any(own.onset + own.duration > paused for own in on_channels):
            draft.losses.append(
                "The marks on repairs after a pause, which are in the record alone."
            )
        early = (own for own in on_channels if own.onset < paused)
        on_channels = [
            own._replace(duration=min(own.duration, paused - own.onset)) for own in early
        ]
    marks = [*repaired.marks, *on_channels]
    draft.events = [*events, *on_channels]
    from_bdf = str(repaired.recording.name).lower().endswith(".bdf")
    if marks and not notes.stored and width == 3 and (from_bdf or biosemi.has_status(header)):
        return replace(draft, events=[], losses=[biosemi.STAYS_PLAIN])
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


def _filled(repaired: Repaired, draft: Draft, delay: Decimal, width: int) -> Draft:
    header, seconds = draft.header, float(draft.header.seconds)
    counts = [own.samples for own in header.signals if not own.holds_notes]
    sfreq = max(counts) / seconds
    placement = Placement.of(repaired, seconds / np.gcd.reduce(counts))
    kind = new.CONTINUOUS[width] + header.kind[5:] if header.kind[3:4] == b"+" else header.kind
    filled = on_records(
        replace(header, kind=kind),
        draft.tracks,
        placement.events(draft.events, sfreq),
        placement,
        delay,
    )
    filled.notes += [[b""] * filled.header.records for _ in draft.notes[1:]]
    filled.start, filled.losses = draft.start, placement.losses(sfreq) + filled.losses
    return filled
