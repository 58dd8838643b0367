"""What the criteria on pairs of channels share."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad._spatial.geometry import is_placed
from gpubad._spatial.neighbors import nearest_sensors, to_adjacency
from gpubad._spatial.splines import cache
from gpubad.criteria._auto.evidence.covariance import turned_down
from gpubad.criteria._auto.evidence.peers import peers
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._protocol import Context

# A window in which this share of the channels swell, as in a blink, is turned down.
_SWELLING = 0.1
# Electrodes are nearby within this many places, or a third of a sparse cap.
_NEARBY = 14


class Signals(NamedTuple):
    """(items, channels, sampled windows, coefficients), with loud windows turned down."""

    own: Array
    predicted: Array


def calm_signals(context: Context) -> Signals:
    be, xp = context.backend, context.xp
    some, near = context.shared(sample), context.shared(peers)
    own = be.joined(some.bands.beside_alpha(some.spectrum), -1)
    power = be.vecdot(own, own)
    louder = ratio(be, power, middle(be, power, some.valid)[..., None])
    ordered = be.sort(xp.matrix_transpose(xp.where(near.trusted[..., None], louder, 0.0)))
    swell = ordered[..., -max(2, int(_SWELLING * context.shape[1]))]
    own = turned_down(be, own, 0.0, swell, some.valid)
    return Signals(own, near.predict(be, own))


def nearby_pairs(context: Context) -> Array:
    """(channels, channels); true also where a position is missing."""

    def build() -> tuple[np.ndarray, ...]:
        placed = is_placed(context.positions)
        near = to_adjacency(nearest_sensors(context.positions, min(_NEARBY, len(placed) // 3)))
        return (near | near.T | ~placed | ~placed[:, None],)

    return context.backend.asarray(cache.get(("nearby", context.positions.tobytes()), build)[0])
