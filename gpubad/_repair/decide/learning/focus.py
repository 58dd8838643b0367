"""Keeps activity under an electrode as large as splines would.

Least squares learns what the head usually does, and would shrink a spike or an evoked response that
it has not seen. So weights are moved, in the way that adds the least error.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from gpubad._repair.decide.learning.fitting import MOST_ALIKE, nearest_to, regular
from gpubad._spatial.geometry import is_placed

# A focal source is a dipole at this share of the head's radius: the skull makes it look deeper.
_SOURCE_RADIUS = 0.5
# Wider activity has such sources under this many electrodes, and under this share of all.
_REGIONAL, _BROAD = 4, 0.25
_RIDGE = 3e-4


def _fields(row: int, centred: np.ndarray) -> np.ndarray:
    """(sources, channels): focal, regional and, if the cap is dense enough, broad."""
    near = nearest_to(centred, row, is_placed(centred))
    counts = sorted({1, _REGIONAL, max(_REGIONAL, int(_BROAD * len(near)))})
    directions = np.nan_to_num(centred / np.linalg.norm(centred, axis=1, keepdims=True))
    cosine, depth = directions[near[: counts[-1]]] @ directions.T, _SOURCE_RADIUS
    reach = np.sqrt(1 - 2 * depth * cosine + depth**2)
    each = (2 * (cosine - depth) / reach**3 + (1 / reach - 1) / depth) * is_placed(centred)
    return np.stack([each[:count].mean(axis=0) for count in counts])


class Focus(NamedTuple):
    #: (sources, channels): their fields, and the change of weights that passes on more of each.
    fields: np.ndarray
    steps: np.ndarray
    #: (sources,): how much of each the splines pass on.
    wanted: np.ndarray

    @classmethod
    def under(
        cls, row: int, centred: np.ndarray, splines: np.ndarray, covariance: np.ndarray
    ) -> "Focus":
        rows, fields = nearest_to(centred, row, splines != 0)[:MOST_ALIKE], _fields(row, centred)
        steps = np.zeros_like(fields)
        among = regular(covariance[np.ix_(rows, rows)], _RIDGE)
        steps[:, rows] = np.linalg.solve(among, fields[:, rows].T).T
        return cls(fields, steps, fields @ splines)

    def kept(self, weights: np.ndarray) -> np.ndarray:
        """`weights` (..., channels), moved no further than it takes."""
        # The dual of the least added variance: no step is taken backwards. The sources are so few
        # that each set of them is tried.
        effects = regular(self.steps @ self.fields.T, _RIDGE**2)
        lacking = (self.wanted - weights @ self.fields.T).reshape(-1, len(effects))
        taken = np.array(list(product([0.0, 1.0], repeat=len(effects))))
        pairs = taken[:, :, None] * taken[:, None, :]
        alone = np.diag(np.diag(effects)) * (1 - taken[:, None, :])
        moves = lacking @ (np.linalg.inv(effects * pairs + alone) * pairs)
        gains = np.where((moves >= 0).all(axis=-1), np.sum(moves * lacking, axis=-1), -np.inf)
        best = moves[np.argmax(gains, axis=0), np.arange(len(lacking))]
        return np.asarray(weights + (best @ self.steps).reshape(weights.shape))
