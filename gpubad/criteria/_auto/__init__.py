"""The criteria of `auto`: one for each kind of electrode fault. docs/auto.md explains them.

Shared analyses feed them, each built on those before it:

survey    each channel alone, in every window
sample    how the channels relate, in some of the windows
trust     the healthy part of the head, from `regions`; `whole` doubts the recording itself
peers     each channel's trusted neighbours, and the prediction from the whole head
residual  what those predictions leave, in every window
overall   each channel against the trusted ones, over the whole recording
changes   each channel against its own healthy time
"""

from gpubad.criteria._auto.base import AutoCriterion
from gpubad.criteria._auto.bridges import Duplicate, GelBridge
from gpubad.criteria._auto.events import Bursts, Pops
from gpubad.criteria._auto.mismatch import Disconnected, Inverted, Loud, Weak
from gpubad.criteria._auto.noise import Drift, Hiss, Mains
from gpubad.criteria._auto.silence import Clipped, Dead, Gaps, Missing, Stuck
from gpubad.criteria._auto.swaps import Swapped

# Specific faults come before those that they would also look like, so a channel gets one name.
_ORDER: tuple[type[AutoCriterion], ...] = (
    *(Missing, Stuck, Dead, Clipped, Gaps),
    *(Duplicate, GelBridge, Swapped, Inverted, Weak, Loud),
    *(Mains, Hiss, Pops, Drift, Disconnected, Bursts),
)


def auto_criteria(sensitivity: float) -> list[AutoCriterion]:
    return [criterion(sensitivity) for criterion in _ORDER]
