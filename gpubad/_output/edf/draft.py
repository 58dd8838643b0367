"""An EDF or BDF file that is ready to be written, but for its signals' ranges."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal

from gpubad._input.edf.header import Header
from gpubad._input.timeline import Event
from gpubad._output.edf import notes as entries
from gpubad._output.events import NOT_RECORDED, Placement, at_stored_rate
from gpubad._output.tracks import Track


@dataclass
class Draft:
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


def on_records(
    header: Header, tracks: list[Track], events: list[Event], placement: Placement, delay: Decimal
) -> Draft:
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
    return Draft(header, tracks, [notes], events, None, placement, losses=losses + retimed)
