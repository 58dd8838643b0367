"""Plays a recording at the pace at which it was made."""

import time
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from gpubad._engine.recording import Recording
from gpubad._live.feeds import BACKLOG_SECONDS, Delivery, Notice
from gpubad._live.present import Describe

# A join is a gap that takes no time, so that the times of a replay remain the file's.
_JOIN = 1e-9


class Replay:
    trouble: Notice | None = None

    def __init__(
        self, recording: Recording, name: str, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.name = name
        self.describe: Describe | None = lambda _: recording
        self._recording, self._clock = recording, clock
        self._started: float | None = None
        self._played = 0

    def pull(self) -> list[Delivery] | None:
        source, sfreq, cuts = self._recording.source, self._recording.sfreq, self._recording.cuts()
        if self._played == source.shape[2]:
            return None
        if self._started is None:
            self._started = self._clock()
        stop = min(int((self._clock() - self._started) * sfreq), source.shape[2])
        start = max(self._played, stop - round(BACKLOG_SECONDS * sfreq))
        lost, self._played = (start - self._played) / sfreq, stop
        edges = sorted({start, stop, *cuts[(cuts > start) & (cuts < stop)].tolist()})
        return [
            Delivery(
                source.read(np.arange(source.shape[1]), first, last)[0],
                lost * (first == start) + _JOIN * (first in cuts),
            )
            for first, last in pairwise(edges)
        ]

    def close(self) -> None:
        pass
