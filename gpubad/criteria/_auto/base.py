"""What the criteria of `auto` have in common."""

from dataclasses import dataclass
from typing import Any, ClassVar

from gpubad._backend import Array
from gpubad._common.checks import check_number
from gpubad._common.units import MEG_TYPES
from gpubad.criteria._auto.sections import intracranial, surveyed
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

    def finding(
        self, context: Context, reason: str, score: Array, badness: Array, **more: Any
    ) -> Finding:
        """`reason` is what was found, a colon, and advice for an electrode on the scalp."""
        if context.ch_type in MEG_TYPES:
            reason = f"{reason.split(': ')[0]}: retune or heat the sensor"
        if context.shared(intracranial):
            reason = f"{reason.split(': ')[0]}: check the contact's wire, connector and input"
        if "bad_windows" in more or "window_scores" in more:
            more["windows"] = context.shared(surveyed).windows
        bad = more.pop("bad") if "bad" in more else badness >= 1
        return Finding(bad, score, reason, badness, excludes=True, **more)
