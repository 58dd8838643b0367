"""Events as BrainVision's markers, which MNE reads as "type/description"."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from gpubad._input.brainvision import MARKERS, Sections
from gpubad._input.timeline import NEW_SEGMENT, OWN_MARK, Event
from gpubad._output.events import JOIN, NOT_RECORDED
from gpubad._output.wording import without_controls

_COMMA = "\\1"


def fit_text(text: str) -> str:
    return without_controls(text).replace(_COMMA, "\\ 1")


def escaped(text: str) -> str:
    return text.replace(",", _COMMA)


def as_marker(event: Event, sfreq: float) -> Event:
    """As MNE will read it. It goes by a text's first letters, so they must stay what they mean."""
    text, word = event.text, event.text.lower()
    if "/" not in text:
        stops_filters = word.startswith(("edge", NOT_RECORDED.lower()))
        kind = "Bad Interval" if word.startswith("bad") else "Comment"
        text = f"{text if stops_filters else kind}/{text}"
    first = event.sample(sfreq)
    last = max(round((event.onset + event.duration) * sfreq), first) if event.duration else first
    return Event(first / sfreq, (last - first) / sfreq, text, event.channels)


def with_names(events: Sequence[Event]) -> list[Event]:
    """MNE does not read a marker's channel, so a repair's marks name theirs in their text too."""
    found = []
    for event in events:
        if not event.text.startswith(OWN_MARK):
            found.append(event)
            continue
        for own in event.by_channel():
            text = " ".join([f"Comment/{own.text}", *own.channels])
            found.append(own._replace(text=fit_text(text)))
    return found


def new_segments(events: Sequence[Event], sfreq: float, total: int) -> list[Event]:
    """EEGLAB takes only this marker for a boundary. It goes where time does not go on."""
    skips = [own for own in events if own.text.upper().startswith(NOT_RECORDED)]
    resumed = {round((own.onset + own.duration) * sfreq) for own in skips}
    resumed |= {own.sample(sfreq) for own in events if own.text in JOIN}
    resumed -= {own.sample(sfreq) for own in events if own.text.lower().startswith(NEW_SEGMENT)}
    return [
        Event(at / sfreq, 1 / sfreq, "New Segment/") for at in sorted(resumed) if 0 < at < total
    ]


def new_file(data: Path, start: datetime | None) -> Sections:
    date = f",{start.year:04}{start:%m%d%H%M%S%f}" if start else ""
    lines = ["Brain Vision Data Exchange Marker File, Version 1.0", "", "[Common Infos]"]
    lines += ["Codepage=UTF-8", f"DataFile={data.name}", "", "[Marker Infos]"]
    return Sections([f"{line}\n" for line in [*lines, f"Mk1=New Segment,,1,1,0{date}"]])


def add_markers(
    file: Sections, markers: Sequence[Event], sfreq: float, names: list[str]
) -> list[Event]:
    """In place, one for each channel that an event is tied to. Returns what MNE will read."""
    taken = (key[2:] for _, key, _ in file.entries(MARKERS) if key.startswith("mk"))
    last = max((int(number) for number in taken if number.isdigit()), default=0)
    each = [
        (event._replace(channels=()), channel)
        for event in markers
        for channel in [names.index(name) + 1 for name in event.channels] or [0]
    ]
    lines = [
        f"Mk{number}={','.join(map(escaped, event.text.split('/', 1)))},"
        f"{event.sample(sfreq) + 1},{round(event.duration * sfreq)},{channel}"
        for number, (event, channel) in enumerate(each, start=last + 1)
    ]
    if lines:
        file.add(MARKERS, lines)
    return [event for event, _ in each]
