"""Channels that hold NaN or infinity."""

from dataclasses import dataclass
from typing import ClassVar

from gpubad._backend import Array
from gpubad._numerics.moments import share
from gpubad.criteria._protocol import Context, Finding


@dataclass(frozen=True)
class NotFinite:
    """Any sample is NaN or infinite. Runs first in every method that has no "nan" of its own.

    The score is the fraction of such samples.
    """

    name: ClassVar[str] = "nan"

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp

        def missing(x: Array) -> Array:
            if not be.may_have(lambda: ~xp.isfinite(be.vecdot(x, x))):
                return be.full(x.shape[:-1], 0.0)
            return share(be, ~xp.isfinite(x))

        fraction = context.map_channels(missing, "unchecked")
        return Finding(fraction > 0, fraction, "holds NaN or infinite samples", excludes=True)
