"""What the criteria of `auto` have in common."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar

from gpubad._backend import Array, Backend, formula
from gpubad._common.checks import check_number
from gpubad._common.units import MEG_TYPES
from gpubad._spatial.contacts import is_intracranial
from gpubad.criteria._auto.evidence.residual import surveyed
from gpubad.criteria._protocol import Context, Finding

#: A gross fault that passes makes a channel bad from this share of the time.
LONG = 0.1
# Medians of n windows scatter, so evidence is divided by 1 + this / n.
_SCATTER = 0.8


@dataclass(frozen=True)
class AutoCriterion:
    """Evidence is scaled so that 1 is the threshold; `sensitivity` multiplies it."""

    sensitivity: float = 1.0
    name: ClassVar[str]

    def __post_init__(self) -> None:
        check_number("sensitivity", self.sensitivity, 0.1, 10)

    def evaluate(self, context: Context) -> Finding:
        raise NotImplementedError

    def finding(
        self, context: Context, reason: str, score: Array, evidence: Array, **more: Any
    ) -> Finding:
        """`reason` is what was found, a colon, and advice for an electrode on the scalp."""
        if context.ch_type in MEG_TYPES:
            reason = f"{reason.split(': ')[0]}: retune or heat the sensor"
        if context.shared(intracranial):
            reason = f"{reason.split(': ')[0]}: check the contact's wire, connector and input"
        if "bad_windows" in more or "window_scores" in more:
            more["windows"] = context.shared(surveyed).windows
        badness = evidence if self.sensitivity == 1 else evidence * self.sensitivity
        return Finding(badness >= 1, score, reason, badness, excludes=True, **more)


def intracranial(context: Context) -> bool:
    return is_intracranial(context.ch_type, context.ch_names, context.positions)


def confidence(context: Context) -> Array:
    """(items, 1): under 1 for short data."""
    windows = context.backend.count(context.shared(surveyed).valid)
    return 1 / (1 + _SCATTER / context.xp.clip(windows, min=_SCATTER))


@formula
def all_of(be: Backend, *evidence: Array) -> Array:
    """The weakest evidence. A boolean is a precondition, which no sensitivity can overcome."""
    xp = be.xp
    graded = reduce(xp.minimum, (part for part in evidence if part.dtype != xp.bool))
    gates = [part for part in evidence if part.dtype == xp.bool]
    return xp.where(reduce(xp.logical_and, gates), graded, 0.0) if gates else graded
