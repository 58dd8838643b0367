"""What a repair hands over to be written."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gpubad._backend.host import Block
from gpubad._engine.progress import Progress
from gpubad._engine.recording import Recording
from gpubad._input.rates import holds_codes
from gpubad._input.timeline import BAD_SEGMENT, Event, Timeline


@dataclass(frozen=True, eq=False)
class Repaired:
    """Rows and samples are those of the source, and so are the numbers: nothing is scaled yet."""

    recording: Recording
    #: An MNE Info for the rows that are `kept`.
    info: Any
    kept: list[int]
    #: By row, the ranges of samples that the repair changes.
    changes: dict[int, np.ndarray]
    #: Repairs a block of all rows in place, given its first sample.
    mend: Callable[[Block, int], None]
    #: The bad segments that the source has no annotation for.
    segments: np.ndarray
    #: What was done to single channels, or left undone, in seconds of samples.
    on_channels: list[Event] = field(default_factory=list)
    #: SI units per number, for electrodes whose file states no unit.
    unit: float = 1.0
    #: Its name, if nobody has stated it.
    assumed_unit: str | None = None
    #: It goes into a BIDS dataset, whose sidecars hold types, marks and positions.
    in_dataset: bool = False
    progress: Progress = field(default_factory=Progress)

    @property
    def timeline(self) -> Timeline:
        return self.recording.timeline or Timeline()

    @property
    def marks(self) -> list[Event]:
        """The segments as events, on the clock."""
        spans = self.timeline.on_clock(self.segments / self.recording.sfreq)
        return [Event(start, stop - start, BAD_SEGMENT) for start, stop in spans.tolist()]

    @property
    def channel_marks(self) -> list[Event]:
        """The events `on_channels`, on the clock."""
        spans = [(event.onset, event.onset + event.duration) for event in self.on_channels]
        spans = self.timeline.on_clock(np.reshape(spans, (-1, 2))).tolist()
        pairs = zip(self.on_channels, spans, strict=True)
        return [
            event._replace(onset=start, duration=stop - start) for event, (start, stop) in pairs
        ]

    @cached_property
    def names(self) -> list[str]:
        return [self.recording.ch_names[row] for row in self.kept]

    @cached_property
    def triggers(self) -> np.ndarray:
        """Which of the kept channels are triggers, whose codes must stay exact."""
        recording = self.recording
        named = holds_codes(recording.ch_names, recording.ch_types)
        return np.array([named[row] and row in recording.left_out for row in self.kept])
