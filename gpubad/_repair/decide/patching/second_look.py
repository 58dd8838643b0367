"""Whether a channel that is bad throughout may instead lie over activity that never stops."""

import numpy as np

from gpubad._repair.decide.findings import Findings
from gpubad._repair.decide.learning.fitting import nearest_to
from gpubad._repair.decide.learning.predictor import Predictor
from gpubad._repair.decide.patching.certainty import Proof, Sensors, Usual
from gpubad._repair.weights import Weights

_SEEN_WINDOWS = 48


def beside_prediction(windows: np.ndarray, weights: Weights) -> np.ndarray:
    """(2, windows, samples) from (channels, windows, samples): the target, and its prediction."""
    every = np.zeros(len(windows), windows.dtype)
    every[weights.sources] = weights.matrix[0]
    return np.stack([windows[weights.targets[0]], np.tensordot(every, windows, 1)]).astype(float)


def like_the_brain(found: Findings, predictor: Predictor) -> set[int]:
    """The bad rows that show no sign of a fault, where no neighbour would show a source's field.

    Most have no good time to compare with. So their usual signal is taken to be their prediction,
    and what the nearest good channel has beyond its own.
    """
    good = ~predictor.mask([*found.bad, *found.held])
    local, rows = found.how.local, set()
    for row in found.bad:
        verdict = found.verdicts[row]
        is_sure = found.sensors[row] is Sensors.DENSE or found.needed[row] == Proof.NONE
        # Episodes are looked at one by one.
        if is_sure or not verdict.fault.like_brain or (verdict.episodes is not None and local):
            continue
        alike = good & predictor.usable & (predictor.kinds == predictor.kinds[row])
        nearest = nearest_to(predictor.layout.positions, row, alike)[:1].tolist()
        is_placed = predictor.usable[row] and nearest  # or else it is not replaced in any case
        if is_placed and not _shows_a_fault(found, predictor, row, nearest[0], good):
            rows.add(row)
    return rows


def _shows_a_fault(
    found: Findings, predictor: Predictor, row: int, nearest: int, good: np.ndarray
) -> bool:
    run = predictor.run
    windows = run.samples_in(run.spoiled[row] & ~run.spoiled[nearest], _SEEN_WINDOWS)
    if windows is None:
        return False
    own, theirs = (
        beside_prediction(windows, predictor.attempts([target], good)[target])
        for target in (row, nearest)
    )
    usual = Usual(np.stack([own[1] + theirs[0] - theirs[1], own[1]]), run.sfreq)
    (proof,) = usual.proofs(own[:, None], found.sensors[row], passing=np.array([False]))
    return bool(proof >= Proof.CERTAIN)
