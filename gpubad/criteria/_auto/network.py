"""The trained network: it passes messages between neighbours, along time and across the head."""

import hashlib
import json
from collections.abc import Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad.criteria._auto.features import STRETCH, VERSION, Features
from gpubad.criteria._auto.graph import nearest_count

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
ROUNDS = 3
KINDS = (
    *("dead", "inverted", "weak", "loud", "mains", "hiss", "pops", "drift", "disconnected"),
    *("intermittent", "foreign", "distorted"),
)


class Opinion(NamedTuple):
    #: (items, channels, windows): the log odds of a fault.
    odds: Array
    #: The same shape: the log of its size, as a multiple of the least that matters.
    size: Array
    #: (items, channels, stretches, kinds): the log odds of each kind, were it a fault.
    kinds: Array


def forward(be: Backend, weights: Mapping[str, Array], features: Features) -> Opinion:
    xp = be.xp
    items, channels, count, _ = features.windows.shape
    stretches = features.edges.shape[3]

    def dense(x: Array, layer: str) -> Array:
        product = be.matmul(xp.reshape(x, (-1, x.shape[-1])), weights[layer])
        return xp.reshape(product, (*x.shape[:-1], -1))

    # Windows are (items, channels, stretches, 4, width), and states lack the fourth axis.
    fixed = dense(features.channels, "channel")[:, :, None, :]
    windows = _rectified(be, dense(features.windows, "window"), fixed, weights["channel bias"])
    if count % STRETCH:
        windows = xp.take(windows, xp.clip(be.arange(stretches * STRETCH), max=count - 1), axis=2)
    windows = xp.reshape(windows, (items, channels, stretches, STRETCH, -1))
    state = dense(_pooled(be, windows, 3), "stretch")
    for turn in range(ROUNDS):
        pair = dense(state, f"own {turn}"), dense(state, f"neighbor {turn}")
        edges = dense(features.edges, f"edge {turn}")
        heard = _messages(be, edges, *pair, weights[f"edge bias {turn}"], features.neighbors)
        around = be.matmul(be.constant(_adjacent(stretches)), state)
        nearby = dense(xp.concat([state, heard, around], axis=-1), f"nearby {turn}")
        over_time = dense(_pooled(be, state, 2), f"time {turn}")[:, :, None, :]
        over_head = dense(xp.mean(state, axis=1, keepdims=True), f"head {turn}")
        hidden = _rectified(be, nearby, over_time, over_head, weights[f"bias {turn}"])
        state = state + dense(hidden, f"update {turn}")
    context = dense(state, "context")[..., None, :]
    hidden = _rectified(be, dense(windows, "detail"), context, weights["detail bias"])
    found = xp.reshape(dense(hidden, "output") + weights["output bias"], (items, channels, -1, 2))
    kinds = dense(_rectified(be, dense(state, "sign"), weights["sign bias"]), "kind")
    return Opinion(found[:, :, :count, 0], found[:, :, :count, 1], kinds)


@formula
def _rectified(be: Backend, *terms: Array) -> Array:
    return be.rectified(sum(terms[1:], terms[0]))


def _pooled(be: Backend, x: Array, axis: int) -> Array:
    """The mean and the largest, side by side."""
    both = _mean_and_largest(be, x, axis)
    return be.xp.reshape(both, (*both.shape[:-2], -1))


@formula
def _mean_and_largest(be: Backend, x: Array, axis: int) -> Array:
    return be.xp.stack([be.xp.mean(x, axis=axis), be.xp.max(x, axis=axis)], axis=-2)


def _messages(
    be: Backend, edges: Array, own: Array, theirs: Array, bias: Array, neighbors: Array
) -> Array:
    """The mean and the largest of those from the nearest neighbours, and the largest of all."""
    each = _heard(be, edges, own, theirs, bias, neighbors, nearest_count(own.shape[1]))
    return be.xp.reshape(each, (*each.shape[:-2], -1))


@formula
def _heard(
    be: Backend,
    edges: Array,
    own: Array,
    theirs: Array,
    bias: Array,
    neighbors: Array,
    nearest: int,
) -> Array:
    xp = be.xp
    sent = be.rectified(be.take_rows(theirs, neighbors) + edges + (own + bias)[:, :, None, ...])
    near = sent[:, :, :nearest, ...]
    return xp.stack([xp.mean(near, axis=2), xp.max(near, axis=2), xp.max(sent, axis=2)], axis=-2)


@lru_cache(maxsize=32)
def _adjacent(count: int) -> np.ndarray:
    """The mean of the stretches on each side; a lone one has itself."""
    beside = np.eye(count, k=1) + np.eye(count, k=-1) + np.eye(count) * (count == 1)
    return np.asarray(beside / beside.sum(axis=1, keepdims=True))


@cache
def trained() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS_FILE) as stored:
        weights = dict(stored)
    if json.loads(str(weights.pop("provenance")))["features"] != VERSION:
        raise RuntimeError(f"{WEIGHTS_FILE} was trained on other features. Install gpubad again.")
    return weights


@cache
def model_hash() -> str:
    """Tells these weights from any others."""
    return hashlib.sha256(WEIGHTS_FILE.read_bytes()).hexdigest()[:16]
