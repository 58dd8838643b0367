"""How each channel has just changed, for a monitor. These criteria flag nothing."""

from dataclasses import dataclass
from typing import ClassVar

from gpubad._backend import Array, Backend
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle, percentiles
from gpubad.criteria._auto.bands import Band
from gpubad.criteria._auto.base import AutoCriterion
from gpubad.criteria._auto.sections import judged, surveyed
from gpubad.criteria._protocol import Context, Finding

# The windows that are the end, and the percentile that shows a channel's calm level.
_END, _CALM = 3, 20


@dataclass(frozen=True)
class Roughening(AutoCriterion):
    """Its score is how many times rougher than when calm a channel is at the end."""

    name: ClassVar[str] = "roughening"

    def evaluate(self, context: Context) -> Finding:
        be, roughness = context.backend, context.shared(surveyed).roughness
        (calm,) = percentiles(be, roughness, None, _CALM)
        now = _at_the_end(be, roughness)
        return Finding(be.full(context.shape[:2], False), ratio(be, now, calm[..., 0]), "")


@dataclass(frozen=True)
class Turning(AutoCriterion):
    """Its score is how many times larger or smaller than usual, at the end, is what sets a channel
    apart from its neighbours."""

    name: ClassVar[str] = "turning"

    def evaluate(self, context: Context) -> Finding:
        be, xp, timeline = context.backend, context.xp, context.shared(judged).timeline
        apart = xp.concat([timeline.excess[..., Band.DELTA :], timeline.gap[..., None]], axis=-1)
        apart = xp.matrix_transpose(apart)
        now, usual = _at_the_end(be, apart), middle(be, apart)
        change = xp.max(xp.maximum(ratio(be, now, usual), ratio(be, usual, now)), axis=-1)
        return Finding(be.full(context.shape[:2], False), change, "")


def _at_the_end(be: Backend, x: Array) -> Array:
    return middle(be, x[..., max(0, x.shape[-1] - _END) :])
