"""How many independent signals are left after a repair, which is what ICA can separate."""

from collections.abc import Sequence

import numpy as np

from gpubad._repair.learning.predictor import Predictor
from gpubad._repair.weights import Weights

# A signal is gone under this share of the variance of a strong one. Rounding to 16 bits leaves less
# of an average reference, and a gel bridge leaves more between its electrodes.
_GONE = 1e-5
# The strong one lies this far down the list, below blinks and a room's field, and above what SSS
# or ICA removed.
_STRONG = 1 / 8


def ranks(predictor: Predictor, each: Sequence[Weights], kept: np.ndarray) -> dict[str, int]:
    """By kind of sensor, for the channels in the mask `kept`. What the input had lost already, as
    to an average reference, is counted too if there is enough data to see it."""
    run, layout, found = predictor.run, predictor.layout, {}
    kept = kept & ~predictor.mask(layout.outside)
    mixing = np.eye(len(kept))
    for weights in each:
        mixing[weights.targets] = 0.0
        mixing[np.ix_(weights.targets, weights.sources)] = weights.matrix
    for kind in dict.fromkeys(predictor.kinds[kept].tolist()):
        rows = kept & (predictor.kinds == kind)
        own, types = mixing[rows], layout.types[rows]
        found[kind] = int(np.linalg.matrix_rank(own))
        if run.overall is None or run.independent_values < 2 * rows.sum():
            continue
        covariance = own @ run.overall.inside @ own.T
        sizes = np.ones(len(own))
        for ch_type in set(types):  # magnetometers and gradiometers differ in their units
            sizes[types == ch_type] = np.median(np.diag(covariance)[types == ch_type]) ** 0.5 or 1.0
        values = np.linalg.eigvalsh(covariance / sizes / sizes[:, None])[::-1]
        strong = max(values[int(_STRONG * len(values))], _GONE * values[0])
        found[kind] = min(found[kind], int(np.sum(values > _GONE * strong)))
    return found
