"""What the criteria of `auto` have in common: how evidence becomes a verdict."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from gpubad._backend import Array
from gpubad._common.checks import check_number
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.moments import masked_mean, share
from gpubad._numerics.quantiles import percentiles
from gpubad._numerics.rolling import widened
from gpubad._spatial.geometry import around_the_eyes
from gpubad.criteria._auto.overall import caution, thinned_out
from gpubad.criteria._auto.residual import residual
from gpubad.criteria._auto.sample import CALM
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._protocol import CannotRun, Context, Finding

#: A gross fault that passes makes a channel bad from this share of the time.
LONG = 0.1
# Any other does from a fifth of the time and eight windows. Gross is twice the threshold.
_LASTS = ((2 * LONG, 8, 1.0), (LONG, 5, 2.0))
# An episode goes on through windows with this much evidence, within a run of this many.
_GOES_ON, _REACH = 0.75, 7
# A window beside an episode belongs to it if its residual spans this many times the calm range.
_RESTLESS = 2.0
#: Fewer events than this are chance, however short the recording.
FEWEST_EVENTS = 3
# A median goes wrong only through episodes that take about half of the time. If they take less,
# the fault is there in between them too.
EXPLAINS_MEDIAN = 0.4
# Beside an eye, a blink changes size and sign from one electrode to the next.
_EYES = 6.0


@dataclass(frozen=True)
class AutoCriterion:
    """Evidence is scaled so that 1 is the threshold; `sensitivity` multiplies it."""

    sensitivity: float = 1.0
    name: ClassVar[str]

    def __post_init__(self) -> None:
        check_number("sensitivity", self.sensitivity, 0.1, 10)

    def evaluate(self, context: Context) -> Finding:
        raise NotImplementedError

    def verdict(
        self,
        context: Context,
        reason: str,
        score: Array,
        throughout: Array,
        passing: tuple[Array, Array] | None = None,
        **more: Any,
    ) -> Finding:
        """Bad by the evidence `throughout` (items, channels), or for long enough by `passing`, a
        score and its evidence in each window. `reason` is a finding, a colon, and advice."""
        be, xp = context.backend, context.xp
        if context.ch_type in MEG_TYPES:
            reason = f"{reason.split(': ')[0]}: retune or heat the sensor"
        badness = throughout * self.sensitivity
        seen = context.shared(survey)
        if passing is not None and len(seen.windows) >= FEWEST_EVENTS:
            evidence = xp.where(seen.valid, passing[1] * (self.sensitivity * caution(context)), 0.0)
            episodes = evidence >= 1
            if be.may_have(episodes):
                episodes = widened(be, episodes, _REACH) & (evidence >= _GOES_ON)
                episodes = with_edges(context, episodes)
            always = (badness >= 1) & (share(be, episodes, seen.valid) < EXPLAINS_MEDIAN)
            timed = xp.any(episodes, axis=-1) & ~always
            score = xp.where(timed, masked_mean(be, passing[0], episodes), score)
            badness = xp.maximum(badness, recurrence(context, evidence, *_LASTS))
            # A channel that has a name already is not also bad all the time for another reason.
            more["bad_windows"] = episodes | (always & context.usable)[..., None]
        if "bad_windows" in more or "window_scores" in more:
            more["windows"] = seen.windows
        return Finding(badness >= 1, score, reason, badness, excludes=True, **more)


def face_allowance(context: Context) -> Array:
    """(channels, 1): what evidence of slow, lone deflections is to be divided by."""
    on_face = around_the_eyes(context.positions) & (context.ch_type == "eeg")
    return context.backend.asarray(np.where(on_face, _EYES, 1.0)[:, None])


def _restless(context: Context) -> Array:
    seen, extent = context.shared(survey), context.shared(residual).extent
    (calm,) = percentiles(context.backend, thinned_out(context, extent), None, CALM)
    return (extent > _RESTLESS * calm) & seen.valid


def with_edges(context: Context, episodes: Array) -> Array:
    """Also the windows in which an episode begins or dies away, whose taper hides that."""
    return episodes | (widened(context.backend, episodes, 3) & context.shared(_restless))


def all_of(context: Context, *evidence: Array) -> Array:
    """The weakest evidence. A boolean is a precondition, which no sensitivity can overcome."""
    xp = context.xp
    graded = reduce(xp.minimum, (part for part in evidence if part.dtype != xp.bool))
    gates = [part for part in evidence if part.dtype == xp.bool]
    return xp.where(reduce(xp.logical_and, gates), graded, 0.0) if gates else graded


def any_of(context: Context, *evidence: Array) -> Array:
    return reduce(context.xp.maximum, evidence)


def recurrence(context: Context, each: Array, *rules: tuple[float, float, float]) -> Array:
    """Each rule is a share of the windows, a count, and the evidence that so many must reach."""
    be, xp = context.backend, context.xp
    count = each.shape[-1]
    if count < FEWEST_EVENTS:
        raise CannotRun(f"needs at least {FEWEST_EVENTS} s of data")
    fractions, fewest, limits = xp.unstack(be.asarray(rules), axis=-1)
    windows = be.count(context.shared(survey).valid)[..., None]
    enough = xp.ceil(xp.maximum(fractions * windows, fewest) - 1e-3)
    rank = xp.astype(xp.clip(count - enough, min=0.0), xp.int64)
    reached = be.take_along(be.sort(each), xp.broadcast_to(rank, (*each.shape[:2], len(rules))))
    return xp.max(xp.where(enough <= count, reached / limits, 0.0), axis=-1)
