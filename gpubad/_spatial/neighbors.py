"""Neighbour searches: one nearest-K routine, and adjacency built on it."""

import math
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, backend_of, formula
from gpubad._numerics.correlation import off_diagonal
from gpubad._spatial.geometry import distances, flatten, is_placed


class Neighbors(NamedTuple):
    """Indices (..., channels, k), nearest first, and which of those slots are filled."""

    index: Array
    filled: Array


def nearest(be: Backend, distance: Array, k: int, allowed: Array | None = None) -> Neighbors:
    """Each row's `k` nearest other columns among `allowed`; NaN or infinity is no neighbour."""
    candidates = _candidates(be, distance, allowed)
    index = be.smallest(candidates, max(1, min(k, distance.shape[-1] - 1)))
    return Neighbors(index, _is_finite_at(be, candidates, index))


@formula
def _candidates(be: Backend, distance: Array, allowed: Array | None) -> Array:
    candidate = be.xp.isfinite(distance) & off_diagonal(be, distance.shape[-1])
    if allowed is not None:
        candidate = candidate & allowed[..., None, :]
    return be.xp.where(candidate, distance, math.inf)


@formula
def _is_finite_at(be: Backend, distance: Array, index: Array) -> Array:
    return be.take_along(distance, index) < math.inf


def nearest_sensors(positions: np.ndarray, k: int, kinds: np.ndarray | None = None) -> Neighbors:
    """Each sensor's `k` nearest of its own kind, on the host."""
    distance = distances(positions)
    if kinds is not None:
        numbers = np.unique(kinds, return_inverse=True)[1]
        distance[numbers[:, None] != numbers] = np.nan
    # Rounding keeps ties in a symmetric layout from turning on the unit or the origin.
    return nearest(backend_of(distance), distance.round(9), k)


def to_adjacency(neighbors: Neighbors) -> np.ndarray:
    size = len(neighbors.index)
    adjacency = np.zeros((size, size), bool)
    np.put_along_axis(adjacency, neighbors.index, neighbors.filled, axis=1)
    return adjacency


def from_adjacency(adjacency: np.ndarray) -> Neighbors:
    distance = np.where(adjacency, 0.0, np.inf)
    return nearest(backend_of(distance), distance, int(adjacency.sum(axis=1).max()))


def triangulated(positions: np.ndarray) -> np.ndarray:
    """Adjacency along the edges of the Delaunay triangulation of the flattened layout."""
    from scipy.spatial import Delaunay, QhullError

    placed = np.flatnonzero(is_placed(positions))
    try:
        corners = placed[Delaunay(flatten(positions[placed])).simplices]
    except (QhullError, ValueError, IndexError) as error:
        raise ValueError(
            "Triangulation needs three sensors that are not in a line. Use method='nearest'."
        ) from error
    adjacency = np.zeros((len(positions),) * 2, bool)
    adjacency[corners, np.roll(corners, 1, axis=1)] = True
    return adjacency | adjacency.T
