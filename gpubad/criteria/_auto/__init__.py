"""The criteria of `auto`: `evidence` measures, and `rules` concludes. See docs/auto.md."""

from gpubad.criteria._auto.rules import names
from gpubad.criteria._auto.rules.base import AutoCriterion
from gpubad.criteria._auto.rules.bridges import Duplicate, GelBridge
from gpubad.criteria._auto.rules.silence import Clipped, Dead, Gaps, Missing, Stuck
from gpubad.criteria._auto.rules.swaps import Swapped


def auto_criteria(sensitivity: float) -> list[AutoCriterion]:
    """Specific faults come before those that they would also look like."""
    order: tuple[type[AutoCriterion], ...] = (
        *(Missing, Stuck, Dead, Clipped, Gaps, Duplicate, GelBridge, Swapped),
        *(names.Inverted, names.Weak, names.Loud, names.Mains, names.Hiss, names.Pops),
        *(names.Drift, names.Disconnected, names.Bursts, names.Foreign, names.Distorted),
    )
    return [criterion(sensitivity) for criterion in order]
