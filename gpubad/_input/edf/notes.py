"""The annotation signals of EDF+ and BDF+: events, and the time at which each record began."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from gpubad._common.spans import pieces
from gpubad._input.edf.header import Header
from gpubad._input.edf.signals import Signals
from gpubad._input.timeline import Event

_ENTRY = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d*\.?\d*))?\x14([^\0]*)")
_MAPPED_BYTES = 1 << 26
# A pause is this many times as long as what rounding or jitter does to the stamps.
_OVER_JITTER = 2
#: MNE's way to tie an annotation to a channel.
ON_CHANNEL = "@@"


class Notes(NamedTuple):
    #: For each annotation signal, what each record holds, without the zeros at its end.
    stored: list[list[bytes]]
    #: Seconds from the header's time to the first sample.
    delay: Decimal
    #: In seconds from the first sample.
    events: list[Event]
    #: The records that begin a run, and when, in seconds from the first sample.
    firsts: np.ndarray
    times: np.ndarray


def read_notes(signals: Signals, header: Header, encoding: str = "utf-8") -> Notes:
    stored = _stored(signals, header)
    leading = [_ENTRY.match(record) for record in stored[0]] if stored else []
    # A record's first entry has an empty text, and tells when it began.
    stamps = [Decimal(own[1].decode()) for own in leading if own and own[3].startswith(b"\x14")]
    delay = stamps[0] if stamps and leading[0] and leading[0][3].startswith(b"\x14") else Decimal(0)
    events = [
        Event(float(Decimal(onset.decode()) - delay), _seconds(duration), _text(text, encoding))
        for records in stored
        for onset, duration, texts in _ENTRY.findall(b"\0".join(records))
        for text in texts.split(b"\x14")
        if text
    ]
    firsts = _run_starts(stamps, header, signals)
    times = np.array([0.0, *(float(stamps[record] - delay) for record in firsts[1:])])
    return Notes(stored, delay, events, firsts, times)


def _stored(signals: Signals, header: Header) -> list[list[bytes]]:
    edges = signals.dtype.itemsize * np.cumsum([0, *(own.samples for own in header.signals)])
    found: dict[int, list[bytes]] = {
        n: [] for n, own in enumerate(header.signals) if own.holds_notes
    }
    for part in pieces(0, signals.records * bool(found), _MAPPED_BYTES // signals.record_bytes):
        table = signals.mapped(part.start, part.stop)
        for n, records in found.items():
            records += [own.tobytes().rstrip(b"\0") for own in table[:, edges[n] : edges[n + 1]]]
    return list(found.values())


def _run_starts(stamps: list[Decimal], header: Header, signals: Signals) -> np.ndarray:
    """Stamps that are missing or do not advance are a writer's fault, and tell of no pause."""
    late = np.diff(np.array(stamps, float)) - signals.seconds
    if len(stamps) != signals.records or late.min(initial=0) <= -signals.seconds:
        return np.zeros(1, np.int64)
    # A pause lasts half a sample, or half a record in a file that claims to have none.
    least = signals.seconds / 2 / (signals.counts.max() if header.kind[3:5] == b"+D" else 1)
    last_digit = Decimal(1).scaleb(min(int(stamp.as_tuple().exponent) for stamp in stamps))
    rounding = float(last_digit) if header.seconds % last_digit else 0.0
    least = max(least, _OVER_JITTER * max(rounding, -late.min(initial=0)))
    return np.r_[0, np.flatnonzero(late > least) + 1]


def _seconds(duration: bytes) -> float:
    return float(duration) if duration.strip(b".") else 0.0


def _text(text: bytes, encoding: str) -> str:
    try:
        return text.decode(encoding)
    except UnicodeDecodeError:
        return text.decode("latin-1")


def tied_to_channels(events: Sequence[Event], names: Sequence[str]) -> list[Event]:
    """With one event for the entries that differ in their channel alone."""
    general, tied = [], dict[tuple[float, float, str], list[str]]()
    for event in events:
        text, mark, name = event.text.partition(ON_CHANNEL)
        if mark and name in names:
            tied.setdefault((event.onset, event.duration, text), []).append(name)
        else:
            general.append(event)
    return [*general, *(Event(*key, tuple(channels)) for key, channels in tied.items())]
