"""What a repaired recording says in itself of its repair."""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.spans import epochs_touched
from gpubad._engine.recording import Recording
from gpubad._input.timeline import OWN_MARK, Event


class Mark(StrEnum):
    """None begins with BAD, since MNE would then reject that time for all channels."""

    INTERPOLATED = f"{OWN_MARK}interpolated"
    REWIRED = f"{OWN_MARK}restored"
    HUM = f"{OWN_MARK}hum_removed"
    JUMP = f"{OWN_MARK}jump_removed"
    #: Known to be bad, and left.
    UNREPAIRED = f"{OWN_MARK}unrepaired"
    #: Left, since it may be no fault.
    SUSPECT = f"{OWN_MARK}suspect"
    #: For formats without bad marks, on a marked channel that is not `UNREPAIRED` throughout.
    MARKED = f"{OWN_MARK}marked_bad"
    #: On no channel. It stands where nothing else shows that the recording was repaired.
    DROPPED = f"{OWN_MARK}channels_dropped"


#: By mark and row, ranges of samples.
Stretches = Mapping[Mark, Mapping[int, np.ndarray]]
CHANGED = (Mark.INTERPOLATED, Mark.REWIRED, Mark.HUM, Mark.JUMP, Mark.DROPPED)


def as_events(stretches: Stretches, names: Sequence[str], sfreq: float) -> list[Event]:
    """In seconds of samples. Channels that share a stretch share its event."""
    rows_in: dict[tuple[int, int, Mark], list[int]] = {}
    for mark, by_row in stretches.items():
        for row, spans in by_row.items():
            for start, stop in spans.tolist():
                rows_in.setdefault((start, stop, mark), []).append(row)
    events = []
    for (start, stop, mark), rows in sorted(rows_in.items()):
        channels = () if mark is Mark.DROPPED else tuple(names[row] for row in sorted(rows))
        events.append(Event(start / sfreq, (stop - start) / sfreq, mark.value, channels))
    return events


def annotate(raw: Any, events: Sequence[Event]) -> None:
    if events:
        onsets, durations, texts, channels, _ = zip(*events, strict=True)
        raw.annotations.append(np.add(onsets, raw.first_time), durations, texts, list(channels))


def describe_epochs(info: Any, stretches: Stretches, recording: Recording) -> None:
    """Epochs may overlap in time, which annotations cannot tell apart. So their description gets a
    line for each mark and channel."""
    assert recording.epoch_length is not None
    lines = [info["description"]] if info["description"] else []
    for mark, by_row in stretches.items():
        for row, spans in by_row.items():
            line = f"{mark} {recording.ch_names[row]}"
            if np.diff(spans).sum() < recording.source.shape[2]:
                epochs = epochs_touched(spans, recording.epoch_length)
                line += f" in epochs {listing(epochs, len(epochs))}"
            lines.append(line.encode("latin-1", "xmlcharrefreplace").decode("latin-1"))
    info["description"] = "\n".join(lines) or None
