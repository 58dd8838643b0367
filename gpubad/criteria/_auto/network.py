"""The trained network: it passes messages between neighbours, along time and across the head."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad.criteria._auto.features import STRETCH, Features
from gpubad.criteria._auto.graph import nearest_count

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
    """The `weights` are `arranged`."""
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
    edges, beside = dense(features.edges, "edges"), be.constant(_beside(stretches))
    for turn in range(ROUNDS):
        bias, said = weights[f"edge bias {turn}"], dense(state, f"state {turn}")
        size = bias.shape[0]
        along, pair = edges[..., turn * size : (turn + 1) * size], said[..., : 2 * size]
        heard = dense(_messages(be, along, pair, bias, features.neighbors), f"heard {turn}")
        over_time = dense(_pooled(be, state, 2), f"time {turn}")[:, :, None, :]
        over_head = dense(xp.mean(state, axis=1, keepdims=True), f"head {turn}")
        terms = heard, over_time, over_head, weights[f"bias {turn}"]
        hidden = _in_time(be, said[..., 2 * size :], beside, *terms)
        state = state + dense(hidden, f"update {turn}")
    context = dense(state, "context")[..., None, :]
    hidden = _rectified(be, dense(windows, "detail"), context, weights["detail bias"])
    found = xp.reshape(dense(hidden, "output") + weights["output bias"], (items, channels, -1, 2))
    kinds = dense(_rectified(be, dense(state, "sign"), weights["sign bias"]), "kind")
    return Opinion(found[:, :, :count, 0], found[:, :, :count, 1], kinds)


@formula
def _rectified(be: Backend, *terms: Array) -> Array:
    return be.rectified(sum(terms[1:], terms[0]))


@formula
def _in_time(be: Backend, said: Array, beside: Array, *terms: Array) -> Array:
    """Half of what a stretch `said` is for itself, and half for those `beside` it."""
    half = said.shape[-1] // 2
    before, after = (be.xp.take(said[..., half:], own, axis=2) for own in be.xp.unstack(beside))
    return _rectified(be, said[..., :half], 0.5 * (before + after), *terms)


def _pooled(be: Backend, x: Array, axis: int) -> Array:
    """The mean and the largest, side by side."""
    both = _mean_and_largest(be, x, axis)
    return be.xp.reshape(both, (*both.shape[:-2], -1))


@formula
def _mean_and_largest(be: Backend, x: Array, axis: int) -> Array:
    return be.xp.stack([be.xp.mean(x, axis=axis), be.xp.max(x, axis=axis)], axis=-2)


def _messages(be: Backend, edges: Array, pair: Array, bias: Array, neighbors: Array) -> Array:
    """The mean and the largest of those from the nearest neighbours, and the largest of all."""
    each = _heard(be, edges, pair, bias, neighbors, nearest_count(pair.shape[1]))
    return be.xp.reshape(each, (*each.shape[:-2], -1))


@formula
def _heard(
    be: Backend, edges: Array, pair: Array, bias: Array, neighbors: Array, nearest: int
) -> Array:
    xp, own, theirs = be.xp, pair[..., : bias.shape[0]], pair[..., bias.shape[0] :]
    sent = be.rectified(be.take_rows(theirs, neighbors) + edges + (own + bias)[:, :, None, ...])
    near = sent[:, :, :nearest, ...]
    return xp.stack([xp.mean(near, axis=2), xp.max(near, axis=2), xp.max(sent, axis=2)], axis=-2)


@lru_cache(maxsize=32)
def _beside(count: int) -> np.ndarray:
    """(2, stretches): the one on each side. An end has one twice, and a lone one has itself."""
    padded = np.pad(np.arange(count), 1, mode="reflect")
    return np.stack([padded[:-2], padded[2:]])
