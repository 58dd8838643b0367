"""Where a file's runs and events come to lie once its pauses are filled or closed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpubad._common.checks import listing
from gpubad._input.timeline import Event, Timeline
from gpubad._output.repaired import Repaired
from gpubad._output.tracks import Track

#: MNE's name for samples that were never recorded. It rejects them, and filters on each side.
NOT_RECORDED = "BAD_ACQ_SKIP"
#: MNE's marks for a join: the first rejects epochs, and the second stops filters.
JOIN = ("BAD boundary", "EDGE boundary")
# Pauses are filled up to this many times the recording's own length, or this many seconds.
_MOST_FILLED, _ALWAYS_FILLED = 3, 600.0
#: By the end of a recording, a rate may have strayed by this many samples.
HARMLESS_DRIFT = 0.01
_SAME_RATE = 1e-11


def can_fill(repaired: Repaired) -> bool:
    timeline, recording = repaired.timeline, repaired.recording
    recorded = recording.source.shape[2] / recording.sfreq
    paused = timeline.clock[-1] - timeline.recorded[-1]
    return timeline.exact and bool(paused <= max(_MOST_FILLED * recorded, _ALWAYS_FILLED))


@dataclass(frozen=True, eq=False)
class Placement:
    """MNE takes any file as continuous, so only a filled pause leaves both the events and the
    clock right."""

    timeline: Timeline
    #: When each run begins in the written file, and where the last one ends.
    starts: np.ndarray
    end: float

    @classmethod
    def of(cls, repaired: Repaired, tick: float) -> "Placement":
        """Pauses become whole multiples of `tick` seconds."""
        timeline, recording = repaired.timeline, repaired.recording
        paused = np.maximum.accumulate(timeline.clock - timeline.recorded)
        added = np.round(paused / tick) * tick * can_fill(repaired)
        end = recording.source.shape[2] / recording.sfreq + added[-1]
        return cls(timeline, timeline.recorded + added, float(end))

    def track(self, track: Track, seconds: float | None = None) -> Track:
        """For a file that is `seconds` long, if that is more than it needs."""
        total = round((seconds or self.end) * track.sfreq)
        return track.spread(self.timeline.recorded, self.starts, total)

    def events(self, events: Sequence[Event], sfreq: float) -> list[Event]:
        """`events` from the clock, and a mark on each pause."""
        moved = self.timeline.moved(events, self.starts)
        lengths = np.diff(self.starts - self.timeline.recorded)
        for start, length in zip(self.starts[1:].tolist(), lengths.tolist(), strict=True):
            if length * sfreq > 0.5:
                moved.append(Event(start - length, length, NOT_RECORDED))
            else:
                moved += [Event(start, 0.0, text) for text in JOIN]
        return sorted((event.settled(sfreq) for event in moved), key=lambda event: event.onset)

    def losses(self, sfreq: float) -> list[str]:
        filled = self.starts[-1] - self.timeline.recorded[-1]
        off = np.abs(self.starts - self.timeline.clock).max()
        losses = []
        if filled * sfreq > 0.5:
            losses.append(
                f"The pauses, {filled:g} s in all, are filled and marked {NOT_RECORDED}, so that "
                "MNE finds each event on its sample and at its time."
            )
        if off * sfreq > 1:
            losses.append(f"After a pause or a gap, the clock is off by up to {off:g} s.")
        return losses


def converted(repaired: Repaired, track: Track) -> tuple[Track, Placement, list[Event], list[str]]:
    """The samples and events for a file of another format, and what is lost on the way."""
    placement, sfreq = Placement.of(repaired, 1 / track.sfreq), track.sfreq
    added = [*repaired.marks, *repaired.channel_marks]
    events = placement.events([*repaired.timeline.events, *added], sfreq)
    end, names = placement.end, set(repaired.names)
    kept, outside, orphans = [], [], []
    for event in events:
        channels = tuple(name for name in event.channels if name in names)
        if event.channels and not channels:
            orphans.append(event.text)
        elif event.onset > end + 0.5 / sfreq or event.onset + event.duration < -0.5 / sfreq:
            outside.append(event.text)
        else:
            first, last = np.clip([event.onset, event.onset + event.duration], 0, end).tolist()
            kept.append(event._replace(onset=first, duration=last - first, channels=channels))
    losses = placement.losses(sfreq)
    for texts, where in ((outside, "outside the recording"), (orphans, "on dropped channels")):
        if texts:
            some = listing(dict.fromkeys(texts), 4)
            losses.append(f"{len(texts)} annotations {where} are lost: {some}.")
    if repaired.timeline.omitted:
        losses.append(f"{repaired.timeline.omitted} annotations outside the recording are lost.")
    if len(repaired.recording.pauses) and str(repaired.recording.name).lower().endswith("hdr"):
        losses.append("The times at which the later segments began are lost.")
    return placement.track(track), placement, kept, losses


def at_stored_rate(
    events: Sequence[Event], track: Track, stored: float
) -> tuple[list[Event], list[str]]:
    """For a file that can only state the rate `stored`: each event stays on its sample."""
    factor = track.sfreq / stored
    losses = []
    if abs(factor - 1) > _SAME_RATE:
        losses.append(f"The rate of {track.sfreq:.12g} Hz is stored as {stored:.12g} Hz.")
    return [event.stretched(factor) for event in events], losses
