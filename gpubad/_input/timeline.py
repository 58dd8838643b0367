"""When a recording began, where it paused, and what happened in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from gpubad._engine.recording import Recording

# MNE rounds onsets to microseconds, so one this near to the middle between two samples may tip.
_TIPPING_SECONDS = 3e-6
BAD_SEGMENT = "BAD_gpubad"
#: How a repair's annotations on channels begin. MNE numbers events in the order of their names, so
#: these must come last, or they would change the others' numbers.
OWN_MARK = "~gpubad_"
#: Samples that a table lacks, and that are filled in.
LOST_SAMPLES = "BAD_lost_samples"
# A loss of under so many seconds is judged with the rest, or a lossy link would leave no window.
_BRIEF_LOSS = 0.1
#: BrainVision's marker for a recording that went on after a pause.
NEW_SEGMENT = "new segment"


class Event(NamedTuple):
    #: Seconds from the first sample.
    onset: float
    duration: float
    text: str
    channels: tuple[str, ...] = ()
    extras: Mapping[str, Any] = MappingProxyType({})

    def sample(self, sfreq: float) -> int:
        return round(round(self.onset, 6) * sfreq)

    def by_channel(self) -> list["Event"]:
        """One for each of its channels, or else itself."""
        return [self._replace(channels=(name,)) for name in self.channels] or [self]

    def stretched(self, factor: float) -> "Event":
        return self._replace(onset=self.onset * factor, duration=self.duration * factor)

    def settled(self, sfreq: float, sample: int | None = None) -> "Event":
        """Moved by as little as makes every reader round it to its sample."""
        middle = (self.sample(sfreq) if sample is None else sample) / sfreq
        reach = max(0.5 / sfreq - _TIPPING_SECONDS, 0.0)
        return self._replace(onset=min(max(self.onset, middle - reach), middle + reach))


@dataclass(frozen=True, eq=False)
class Timeline:
    """Events are on the clock, which runs on through pauses. Samples are not."""

    start: datetime | None = None
    events: Sequence[Event] = ()
    #: When each run begins: in seconds of samples, and on the clock.
    recorded: np.ndarray = field(default_factory=lambda: np.zeros(1))
    clock: np.ndarray = field(default_factory=lambda: np.zeros(1))
    #: The clock is the device's, so it tells how many samples a pause lacks.
    exact: bool = True
    #: How many more events the file has, which lie outside its samples.
    omitted: int = 0

    def stretched(self, factor: float) -> "Timeline":
        """For samples that are taken to be `factor` times as far apart."""
        events = [own.stretched(factor) for own in self.events]
        return replace(
            self, events=events, recorded=self.recorded * factor, clock=self.clock * factor
        )

    def moved(self, events: Sequence[Event], starts: np.ndarray) -> list[Event]:
        """`events`, where the runs begin at `starts` instead of on the clock."""
        if np.array_equal(self.clock, starts):
            return list(events)
        spans = _moved(_seconds(events), self.clock, starts).tolist()
        return [
            own._replace(onset=start, duration=stop - start)
            for own, (start, stop) in zip(events, spans, strict=True)
        ]

    def on_clock(self, spans: np.ndarray) -> np.ndarray:
        """Ranges in seconds of samples, on the clock."""
        return _moved(spans, self.recorded, self.clock)


def _seconds(events: Sequence[Event]) -> np.ndarray:
    return np.reshape([(own.onset, own.onset + own.duration) for own in events], (-1, 2))


def _moved(spans: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """A range that ends where a run begins ends before the pause. What lies in a pause that has
    shrunk comes to lie at its end."""
    nearly = spans + np.array([_TIPPING_SECONDS, -_TIPPING_SECONDS])
    runs = np.maximum(np.searchsorted(old, nearly) - 1, 0)
    moved = np.minimum(spans + (new - old)[runs], np.r_[new[1:], np.inf][runs])
    return np.maximum.accumulate(moved, axis=1)


def marked_spans(
    events: Sequence[Event], sfreq: float, total: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sample ranges that are annotated as bad on all channels, and the joins between runs."""
    words = [event.text.lower() for event in events]
    general = np.array([not event.channels for event in events], bool)
    bad = general & np.array([word.startswith("bad") for word in words], bool)
    brief = [own.text.endswith(LOST_SAMPLES) and own.duration < _BRIEF_LOSS for own in events]
    bad &= ~np.array(brief, bool)
    join = np.array([w.startswith(("edge", NEW_SEGMENT)) or "boundary" in w for w in words], bool)
    spans = np.clip(np.nan_to_num(np.round(_seconds(events) * sfreq)), 0, total).astype(np.int64)
    lasting = spans[:, 1] > spans[:, 0]
    return spans[bad & lasting], spans[join | (bad & ~lasting), 0]


def follow(recording: Recording, timeline: Timeline) -> None:
    """Give a recording from a file that file's pauses and bad annotations, in place."""
    sfreq, events = recording.sfreq, timeline.moved(timeline.events, timeline.recorded)
    resumed = [own.sample(sfreq) for own in events if own.text.lower().startswith(NEW_SEGMENT)]
    pauses = np.r_[np.round(timeline.recorded * sfreq), resumed].astype(np.int64)
    recording.timeline, recording.pauses = timeline, np.unique(pauses[pauses > 0])
    recording.annotated, joins = marked_spans(events, sfreq, recording.source.shape[2])
    recording.joins = np.union1d(joins, recording.pauses)
    if len(timeline.recorded) > 1:
        recording.notes.append(
            f"The recording has {len(timeline.recorded) - 1} pauses or gaps, which nothing is "
            "filtered across. Times count the recorded samples alone."
        )
