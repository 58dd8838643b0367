"""Keeps an MNE object's projectors in step with a repair."""

from typing import Any

import numpy as np

from gpubad._repair.weights import Weights

# FIFFV_PROJ_ITEM_EEG_AVREF: every channel has the same weight in it.
_AVERAGE_REFERENCE = 10


def extend_projectors(info: Any, names: list[str], weights: Weights) -> None:
    """A projector that was made while a channel was bad leaves it out, and the repaired channel
    would escape it. So each one that is still to be applied is interpolated too, in place."""
    for projector in (own for own in info["projs"] if not own["active"]):
        data = projector["data"]
        column = {name: number for number, name in enumerate(data["col_names"])}
        missing = np.array([names[row] not in column for row in weights.targets])
        covered = np.array([names[row] in column for row in weights.sources])
        if not missing.any() or covered.mean() <= 0.5:
            continue
        theirs = data["data"][:, [column[names[row]] for row in weights.sources[covered]]]
        added = theirs @ weights.matrix[np.ix_(missing, covered)].T
        if projector["kind"] == _AVERAGE_REFERENCE:
            added[:] = theirs[:, :1]
        vectors = np.hstack([data["data"], added])
        data["data"] = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        data["col_names"] = [*data["col_names"], *(names[row] for row in weights.targets[missing])]
        data["ncol"] = len(data["col_names"])
