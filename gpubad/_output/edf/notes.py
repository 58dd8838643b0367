"""Events and the records' times, as the entries of an annotation signal."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from gpubad._input.edf.header import NOTE_LABELS, Signal
from gpubad._input.edf.notes import ON_CHANNEL
from gpubad._input.timeline import Event
from gpubad._output.edf.ranges import limits
from gpubad._output.wording import without_controls

# The strictest readers count time in tenths of a microsecond.
_FINEST = Decimal("1e-7")


def note_signal(width: int) -> Signal:
    first, last = limits(width)
    return Signal(NOTE_LABELS[width], b"", b"", b"-1", b"1", b"%d" % first, b"%d" % last, b"", b"0")


def fit_text(text: str) -> str:
    """An empty text is a record's time, and MNE takes the rest after its mark for a channel."""
    text = without_controls(text)
    while ON_CHANNEL in text:
        text = text.replace(ON_CHANNEL, "@ @")
    return text or "n/a"


def one_a_channel(events: Sequence[Event], labels: dict[str, str]) -> list[Event]:
    return [
        event._replace(text=event.text + tail, channels=())
        for event in events
        for tail in [ON_CHANNEL + labels[name] for name in event.channels] or [""]
    ]


def stamps(records: int, seconds: Decimal, delay: Decimal) -> list[bytes]:
    return [f"{delay + record * seconds:+f}\x14\x14".encode() for record in range(records)]


def _entry(event: Event, delay: Decimal) -> bytes:
    onset, duration = (Decimal(own).quantize(_FINEST) for own in (event.onset, event.duration))
    lasting = f"\x15{duration.normalize():f}" if duration else ""
    return f"\0{(onset + delay).normalize():+f}{lasting}\x14{event.text}\x14".encode()


def with_events(
    stored: list[bytes], events: Sequence[Event], delay: Decimal, seconds: float, room: int
) -> list[bytes]:
    """Each event goes into the record of its time or the next with `room` for it, which grows
    only if none has. Any record may hold any event."""
    stored, used = list(stored), np.array([len(own) + 1 for own in stored])
    entries = [_entry(event, delay) for event in events]
    if entries and not room:
        sizes = [len(entry) for entry in entries]
        room = int(used.max()) + max(sizes) + 2 * (sum(sizes) // len(stored))
    for event, entry in zip(events, entries, strict=True):
        record = int(np.clip(event.onset // seconds, 0, len(stored) - 1))
        if used[record] + len(entry) > room:
            room = max(room, int(used.min()) + len(entry))
            free = np.flatnonzero(used + len(entry) <= room)
            record = int(free[min(int(np.searchsorted(free, record)), len(free) - 1)])
        stored[record] += entry
        used[record] += len(entry)
    return stored
