"""The criteria of `auto`, and all that other packages may know of it. See docs/auto.md.

transform   the one pass over the samples; `survey` finds the bad segments in it
powers      each channel beside its neighbours, which `graph` chooses
features    the same as ratios, for the network
network     each window's odds of a fault, by its `weights`; `sections` runs it for a `timeline`
verdict     which channels are bad, and when; `naming` says how
exact       the tests that need no training: NaN, flat, rails, copies, bridges, swaps, doubts
"""

from gpubad.criteria._auto.base import AutoCriterion
from gpubad.criteria._auto.exact.bridges import Duplicate, GelBridge
from gpubad.criteria._auto.exact.silence import Clipped, Dead, Gaps, Missing, Stuck
from gpubad.criteria._auto.exact.swaps import Swapped
from gpubad.criteria._auto.naming import KEPT, REASONS, Named
from gpubad.criteria._auto.sections import intracranial
from gpubad.criteria._auto.survey import survey as find_bad_segments
from gpubad.criteria._auto.trends import Roughening, Turning
from gpubad.criteria._auto.verdict import LASTING
from gpubad.criteria._auto.weights import model_hash

__all__ = [
    "KEPT",
    "LASTING",
    "AutoCriterion",
    "Roughening",
    "Turning",
    "auto_criteria",
    "find_bad_segments",
    "intracranial",
    "model_hash",
]


def auto_criteria(sensitivity: float) -> list[AutoCriterion]:
    """Specific faults come before those that they would also look like."""
    own = (Missing, Stuck, Dead, Clipped, Gaps, Duplicate, GelBridge, Swapped)
    return [*(kind(sensitivity) for kind in own), *(Named(sensitivity, name) for name in REASONS)]
