"""Takes what a feed has, judges it, and says what is to be shown."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpubad._detect.result import Result
from gpubad._engine.recording import Recording
from gpubad._live.board import Board, board_of
from gpubad._live.feeds import Delivery, Feed, Notice
from gpubad._live.present import BRIEF_STEPS, Describe, Present
from gpubad._live.sitting import Sitting

# With more seconds than this waiting, only the newest are looked at.
_BEHIND = 2.5
#: A verdict that is this many seconds old is no longer shown.
STALE = 3.0
_LAGGING = Notice(
    "The stream or this computer is too slow",
    "There is no fresh verdict. Check the link and the stream's stated rate, or close programs.",
)


class View(NamedTuple):
    """Never changed once it is made, so that other threads may read it."""

    board: Board
    made: float
    channels: Recording | None = None
    parts: tuple[np.ndarray, ...] = ()


class Watcher:
    def __init__(
        self, feed: Feed, clock: Callable[[], float] = time.monotonic, **options: Any
    ) -> None:
        self.feed, self._clock, self._options = feed, clock, options
        self._describe: Describe | None = None
        self._present: Present | None = None
        self._sitting, self._seconds, self._judged_at = Sitting(), 0.0, clock()
        self._publish()

    def step(self) -> bool:
        """False once the feed has ended."""
        deliveries, asked = self.feed.pull(), self._clock()
        if deliveries is None:
            return False
        if self.feed.describe is not self._describe and self.feed.describe is not None:
            self._describe = self.feed.describe
            self._present = Present(self._describe, **self._options)
        if deliveries and self._present is not None:
            self._take(self._present, deliveries, asked)
        self._publish()
        return True

    def _take(self, present: Present, deliveries: list[Delivery], asked: float) -> None:
        sfreq, before = present.channels.sfreq, present.result
        behind = sum(own.samples.shape[1] for own in deliveries) > _BEHIND * sfreq
        for samples, gap in deliveries:
            present.take(samples, gap, look=not behind)
            self._seconds += gap + samples.shape[1] / sfreq
        if behind:
            present.catch_up()
        if present.result is not None and present.result is not before:
            now = self._seconds - present.recent.unseen / sfreq
            self._sitting.note(present.result, present.episodes, now)
            self._judged_at = asked

    def _publish(self) -> None:
        present, trouble, now = self._present, self.feed.trouble, self._clock()
        if present is None:
            self.view = View(board_of(self.feed.name, None, None, trouble), now)
            return
        if trouble is None and present.result is not None and now - self._judged_at > STALE:
            trouble = _LAGGING
        board = board_of(self.feed.name, present.channels, present.result, trouble)
        parts = () if trouble else present.recent.parts(BRIEF_STEPS)
        self.view = View(board, now, present.channels, parts)

    def result(self) -> Result | None:
        """Of the whole sitting, in seconds from its first sample."""
        return self._sitting.result(self._seconds, self.feed.name)
