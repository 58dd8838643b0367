"""The criteria of `auto`: `evidence` measures, and `rules` concludes. See docs/auto.md."""

from gpubad.criteria._auto.rules.base import AutoCriterion
from gpubad.criteria._auto.rules.bridges import Duplicate, GelBridge
from gpubad.criteria._auto.rules.names import REASONS, Named
from gpubad.criteria._auto.rules.silence import Clipped, Dead, Gaps, Missing, Stuck
from gpubad.criteria._auto.rules.swaps import Swapped


def auto_criteria(sensitivity: float) -> list[AutoCriterion]:
    """Specific faults come before those that they would also look like."""
    own = (Missing, Stuck, Dead, Clipped, Gaps, Duplicate, GelBridge, Swapped)
    return [*(kind(sensitivity) for kind in own), *(Named(sensitivity, name) for name in REASONS)]
