"""Two runs of `auto` on the newest samples: a brief one for the present, a long one for context."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend import Array, choose_backend
from gpubad._detect.detect import judge_channels
from gpubad._detect.result import Result
from gpubad._engine.budget import Budget
from gpubad._engine.progress import Progress
from gpubad._engine.recording import Recording
from gpubad._engine.run import Job
from gpubad._input.sources import ArraySource
from gpubad.criteria import preset
from gpubad.criteria._auto import Roughening, Turning

#: The least in which `auto` has all its names, and enough for its tests of passing faults.
BRIEF_SECONDS, LONG_SECONDS = 3, 16
# From so many samples a second, the CPU kernels are used at once. Under that they are never
# loaded, since compiling them would hold up a stream that is well served without.
_NEEDS_KERNELS = 50_000


class Looks(NamedTuple):
    brief: Result
    long: Result
    #: The seconds by which the long one is older.
    age: float = 0.0


class Looker:
    def __init__(self, sensitivity: float = 1.0, **placement: Any) -> None:
        self._criteria, self._placement = preset("auto", sensitivity), placement

    def look(
        self, channels: Recording, samples: Array, gaps: Iterable[int], *, long: bool
    ) -> Result:
        be = choose_backend(samples, **self._placement)
        source, cuts = ArraySource(samples[None, ...]), np.fromiter(gaps, np.int64)
        if len(cuts) + 1 == samples.shape[1]:  # no two samples follow each other
            cuts = cuts[:0]
        be.tune_for(source.shape, eager=samples.shape[0] * channels.sfreq >= _NEEDS_KERNELS)
        recording = replace(
            channels, source=source, joins=cuts, pauses=cuts, annotated=channels.annotated[:0],
            epoch_length=None,
        )  # fmt: skip
        # A criterion has scores only for the channels that none before it has flagged.
        criteria = [Turning(), *self._criteria, Roughening()] if long else self._criteria
        job = Job(criteria, Budget(be), progress=Progress(False))
        return judge_channels(job, recording, "auto")
