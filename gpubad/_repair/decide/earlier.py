"""What an earlier repair has done to a recording, which a second one must not do again."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpubad._common.spans import in_samples, spans_by_row
from gpubad._engine.recording import Recording
from gpubad._input.timeline import OWN_MARK, Event
from gpubad._repair.apply.marks import CHANGED, Mark

# Where a format has no place for the channel, its name follows the mark.
_MARK = re.compile(rf"({OWN_MARK}\w+)(?: (.*?))?$")
_IN_EPOCHS = re.compile(r"(.*) in epochs ([0-9]{1,9}(?:, [0-9]{1,9})*)")
# A format may add a few samples to a file's end, or round its rate.
_WHOLE = 0.99


@dataclass(frozen=True)
class Earlier:
    #: It has changed samples, or dropped or marked channels.
    changed: bool = False
    #: By mark and row, ranges of samples.
    stretches: dict[Mark, dict[int, np.ndarray]] = field(default_factory=dict)

    #: Its record, if the file still has the digest that is in it.
    record: Mapping[str, Any] | None = None

    def of(self, mark: Mark) -> dict[int, np.ndarray]:
        return self.stretches.get(mark, {})

    def throughout(self, mark: Mark, total: int) -> set[int]:
        by_row = self.of(mark)
        return {row for row in by_row if np.diff(by_row[row]).sum() >= _WHOLE * total}


def in_recording(recording: Recording) -> Earlier:
    """By its annotations, or by the description of Epochs."""
    timeline = recording.timeline
    if recording.epoch_length is None:
        events = timeline.moved(timeline.events, timeline.recorded) if timeline else []
        return _of_events(events, recording)
    text = recording.inst.info["description"] if recording.inst is not None else None
    events, seconds = [], recording.epoch_length / recording.sfreq
    for line in (text or "").splitlines():
        if found := _IN_EPOCHS.fullmatch(line):
            events += [Event(int(n) * seconds, seconds, found[1]) for n in found[2].split(", ")]
        else:
            events.append(Event(0, recording.source.shape[2] / recording.sfreq, line))
    return _of_events(events, recording)


def with_record(record: Mapping[str, Any], recording: Recording) -> Earlier:
    """A plain BDF and the clean files of release 0.3 tell of their repair in their record alone."""
    if (annotated := in_recording(recording)).changed:
        return replace(annotated, record=record)
    whole = [[0.0, recording.source.shape[2] / recording.sfreq]]
    by_mark = {
        Mark.INTERPOLATED: record["interpolated_locally"]
        | dict.fromkeys(record["interpolated"], whole),
        Mark.UNREPAIRED: record["unrepaired"],
        Mark.MARKED: dict.fromkeys(record["left_bad"], whole),
    }
    events = [
        Event(start, stop - start, mark, (name,))
        for mark, by_name in by_mark.items()
        for name, spans in by_name.items()
        for start, stop in spans
    ]
    found = _of_events(events, recording)
    others = any(record[key] for key in ("dropped", "restored", "hum_removed", "jumps_removed"))
    changed = found.changed or others
    return Earlier(changed, found.stretches | annotated.stretches, record if changed else None)


def _of_events(events: list[Event], recording: Recording) -> Earlier:
    row_of = {name: row for row, name in enumerate(recording.ch_names)}
    by_mark: dict[Mark, list[tuple[int, int, int]]] = {}
    for event in events:
        found = _MARK.search(event.text)
        if found is None or found[1] not in list(Mark):
            continue
        start, stop = in_samples([(event.onset, event.onset + event.duration)], recording.sfreq)[0]
        rows = (row_of[name] for name in row_of.keys() & {*event.channels, found[2]})
        by_mark.setdefault(Mark(found[1]), []).extend((row, start, stop) for row in rows)
    stretches = {mark: spans_by_row(own) for mark, own in by_mark.items()}
    marked = Earlier(False, stretches).throughout(Mark.UNREPAIRED, recording.source.shape[2])
    return Earlier(bool(marked or stretches.keys() & {*CHANGED, Mark.MARKED}), stretches)
