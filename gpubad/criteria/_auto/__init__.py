"""The criteria of `auto`: one for each kind of electrode fault. docs/auto.md explains them.

Three shared analyses feed them: `survey` looks at each channel alone, `neighborhood` compares it
with its neighbours in the EEG band, and `residual` examines what the neighbours do not explain.
"""

from gpubad.criteria._auto.base import AutoCriterion
from gpubad.criteria._auto.mismatch import Disconnected, GelBridge, Inverted, Loud, Swapped, Weak
from gpubad.criteria._auto.noise import Bursts, Drift, Hiss, Mains, Pops
from gpubad.criteria._auto.silence import Clipped, Dead, Gaps, Missing, Stuck

# Specific faults come before those that they would also look like, so a channel gets one name.
_ORDER: tuple[type[AutoCriterion], ...] = (
    *(Missing, Stuck, Dead, Clipped, Gaps),
    *(GelBridge, Inverted, Swapped, Weak, Loud),
    *(Mains, Hiss, Pops, Drift, Disconnected, Bursts),
)


def auto_criteria(sensitivity: float) -> list[AutoCriterion]:
    return [criterion(sensitivity) for criterion in _ORDER]
