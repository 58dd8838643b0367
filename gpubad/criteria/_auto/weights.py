"""The network's weights, as they are stored and as they are used."""

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._backend import Array, Backend
from gpubad.criteria._auto.features import VERSION
from gpubad.criteria._auto.network import ROUNDS

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")


def trained() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS_FILE) as stored:
        weights = dict(stored)
    if json.loads(str(weights.pop("provenance")))["features"] != VERSION:
        raise RuntimeError(f"{WEIGHTS_FILE} was trained on other features. Install gpubad again.")
    return weights


def arranged(xp: Any, weights: Mapping[str, Array]) -> dict[str, Array]:
    """Layers that read the same array lie side by side, and take one product."""
    own = dict(weights)
    own["edges"] = xp.concat([own.pop(f"edge {turn}") for turn in range(ROUNDS)], axis=1)
    for turn in range(ROUNDS):
        # This reads a stretch's state, what it has heard, and the states beside it.
        nearby, size = own.pop(f"nearby {turn}"), own["stretch"].shape[1]
        pair = own.pop(f"own {turn}"), own.pop(f"neighbor {turn}")
        own[f"state {turn}"] = xp.concat([*pair, nearby[:size], nearby[-size:]], axis=1)
        own[f"heard {turn}"] = nearby[size:-size]
    return own


@cache
def _packed() -> tuple[dict[str, np.ndarray], np.ndarray]:
    weights = arranged(np, trained())
    return weights, np.concatenate(list(weights.values()), axis=None)


def weights_on(be: Backend) -> dict[str, Array]:
    """`arranged`, and sent in one piece."""
    weights, packed = _packed()
    sent, stops = be.constant(packed), accumulate(own.size for own in weights.values())
    return {
        name: be.xp.reshape(sent[stop - own.size : stop], own.shape)
        for (name, own), stop in zip(weights.items(), stops, strict=True)
    }


@cache
def model_hash() -> str:
    """Tells these weights from any others."""
    return hashlib.sha256(WEIGHTS_FILE.read_bytes()).hexdigest()[:16]
