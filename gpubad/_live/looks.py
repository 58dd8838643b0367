"""Two runs of `auto` on the newest samples: a brief one for the present, a long one for context."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, choose_backend
from gpubad._detect.detect import judge_channels
from gpubad._detect.result import Result
from gpubad._engine.budget import Budget
from gpubad._engine.progress import Progress
from gpubad._engine.recording import Recording
from gpubad._engine.run import Job
from gpubad._input.sources import ArraySource
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle, percentiles
from gpubad.criteria import Context, Finding, preset
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.levels import CALM
from gpubad.criteria._auto.evidence.residual import residual, surveyed
from gpubad.criteria._auto.rules.base import AutoCriterion

#: The least in which `auto` has all its names, and enough for its tests of passing faults.
BRIEF_SECONDS, LONG_SECONDS = 3, 16
# From so many samples a second, the CPU kernels are used at once. Under that they are never
# loaded, since compiling them would hold up a stream that is well served without.
_NEEDS_KERNELS = 50_000


@dataclass(frozen=True)
class Roughening(AutoCriterion):
    """Flags nothing. Its score is how many times rougher than when calm a channel is at the end."""

    name: ClassVar[str] = "roughening"

    def evaluate(self, context: Context) -> Finding:
        be, roughness = context.backend, context.shared(surveyed).roughness
        (calm,) = percentiles(be, roughness, None, CALM)
        now = _at_the_end(be, roughness)
        return Finding(be.full(context.shape[:2], False), ratio(be, now, calm[..., 0]), "")


@dataclass(frozen=True)
class Turning(AutoCriterion):
    """Flags nothing. Its score is how many times larger or smaller than usual, at the end, is what
    sets a channel apart from its neighbours."""

    name: ClassVar[str] = "turning"

    def evaluate(self, context: Context) -> Finding:
        be, xp, rest = context.backend, context.xp, context.shared(residual)
        apart = xp.concat([rest.left[:, :, : Band.SLOW, :], rest.gap[:, :, None, :]], axis=2)
        now, usual = _at_the_end(be, apart), middle(be, apart)
        change = xp.max(xp.maximum(ratio(be, now, usual), ratio(be, usual, now)), axis=-1)
        return Finding(be.full(context.shape[:2], False), change, "")


def _at_the_end(be: Backend, x: Array) -> Array:
    return middle(be, x[..., max(0, x.shape[-1] - BRIEF_SECONDS) :])


class Looks(NamedTuple):
    brief: Result
    long: Result
    #: The seconds by which the long one is older.
    age: float = 0.0


class Looker:
    def __init__(self, sensitivity: float = 1.0, **placement: Any) -> None:
        self._criteria, self._placement = preset("auto", sensitivity), placement
        self._sensitivity = sensitivity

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
        result = judge_channels(job, recording, "auto")
        if long and "pops" in result.window_scores:  # which come without the sensitivity
            result.window_scores["pops"] = result.window_scores["pops"] * self._sensitivity
        return result
