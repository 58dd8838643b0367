"""What the criteria of `auto` have in common."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar

from gpubad._backend import Array
from gpubad._common.checks import check_number
from gpubad._common.units import MEG_TYPES
from gpubad.criteria._protocol import Context, Finding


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
        self, context: Context, score: Array, reason: str, *evidence: Array, **more: Any
    ) -> Finding:
        """Bad where all the `evidence` reaches 1. `reason` is a finding, a colon, and advice."""
        if context.ch_type in MEG_TYPES:
            reason = f"{reason.split(': ')[0]}: retune or heat the sensor"
        badness = all_of(context, *evidence) * self.sensitivity
        return Finding(badness >= 1, score, reason, badness, excludes=True, **more)


def all_of(context: Context, *evidence: Array) -> Array:
    """The weakest evidence. A boolean is a precondition, which no sensitivity can overcome."""
    xp = context.xp
    graded = reduce(xp.minimum, (part for part in evidence if part.dtype != xp.bool))
    for gate in (part for part in evidence if part.dtype == xp.bool):
        graded = xp.where(gate, graded, 0.0)
    return graded
