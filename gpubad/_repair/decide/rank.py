"""How many independent signals are left after a repair, which is what ICA can separate."""

from collections.abc import Sequence

import numpy as np

from gpubad._repair.decide.treatment import Treatment

# A signal is gone under this share of the variance of a strong one. Rounding to 16 bits leaves less
# of an average reference, and a gel bridge leaves more between its electrodes.
_GONE = 1e-5
# The strong one lies this far down the list, below blinks and a room's field, and above what SSS
# or ICA removed.
_STRONG = 1 / 8


def ranks(runs: Sequence[Treatment]) -> dict[str, int]:
    """By kind of sensor, and the least of a visit's runs."""
    found: dict[str, int] = {}
    for run in runs:
        for kind, rank in _ranks(run).items():
            found[kind] = min(rank, found.get(kind, rank))
    return found


def _ranks(treatment: Treatment) -> dict[str, int]:
    """Of the good channels that no repair has made from others. What the input had lost already,
    as to an average reference, is counted too if there is enough data to see it."""
    predictor, plan, case = treatment.predictor, treatment.plan, treatment.found.case
    before = case.earlier.record
    is_same = not (treatment.changes.spans() or plan.interpolate or plan.drop)
    if before and before["rank"] and is_same and len(plan.leave) == len(before["left_bad"]):
        return dict(before["rank_by_type"])
    run, found = predictor.run, {}
    synthetic = [*plan.interpolate, *case.synthetic]
    kept = ~predictor.mask([*plan.drop, *plan.leave, *synthetic, *case.layout.outside])
    for kind in dict.fromkeys(predictor.kinds[kept].tolist()):
        rows = kept & (predictor.kinds == kind)
        types = case.layout.types[rows]
        found[kind] = len(types)
        if run.overall is None or run.independent_values < 2 * len(types):
            continue
        covariance = run.overall.inside[np.ix_(rows, rows)]
        sizes = np.ones(len(types))
        for ch_type in set(types):  # magnetometers and gradiometers differ in their units
            sizes[types == ch_type] = np.median(np.diag(covariance)[types == ch_type]) ** 0.5 or 1.0
        values = np.linalg.eigvalsh(covariance / sizes / sizes[:, None])[::-1]
        strong = max(values[int(_STRONG * len(values))], _GONE * values[0])
        found[kind] = int(np.sum(values > _GONE * strong))
    return found
