"""Each channel's neighbours, and the weights with which they predict it.

The weights sum to one, so what a prediction leaves is the same under every reference.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import diagonal, off_diagonal
from gpubad._numerics.elimination import solve_small
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad._spatial.geometry import distances, fit_origin, is_placed
from gpubad.criteria._auto.bands import Bands
from gpubad.criteria._auto.layout import as_rows, by_windows

# The median of five withstands two bad neighbours; a sparse cap has only three near ones. The
# others are the most alike of the rest, wherever they lie, so that a failed patch isolates nobody.
_NEIGHBORS, _NEAREST, _NEAREST_IF_SPARSE, _DENSE_CAP = 8, 5, 3, 16
# The variance between two places on the scalp grows almost with the square of their distance.
_EXPONENT = 1.8
# What an electrode sees alone, as a share of the variance between two adjacent ones.
_NUGGET = 0.2
# The regression ignores what is under this share of a neighbour's power, and the second of its own.
_RIDGE, _ROUND_OFF = 0.01, 1e-4
# Fewer windows do not determine a regression.
_FEWEST_WINDOWS = 8
# Puts a silent channel behind all others, and a channel behind those in its own list.
_FAR = 100.0


class Sensors(IntEnum):
    SCALP, MEG, CONTACTS = range(3)


class Places(NamedTuple):
    """What positions say, in units of the head's radius."""

    #: (channels,)
    placed: Array
    #: (channels, channels)
    distance: Array
    #: The same shape: it stands in for the signals' covariance, as in kriging.
    covariance: Array
    #: (channels, 8): all that the network is told of a channel beforehand.
    traits: Array


def places_of(positions: np.ndarray, sensors: Sensors) -> Places:
    """On the host. Adjacent MEG sensors and contacts can differ much, so theirs are not used."""
    placed = is_placed(positions) & (sensors is Sensors.SCALP)
    placed &= placed.sum() > _NEAREST_IF_SPARSE
    directions, count = np.zeros((len(placed), 3)), len(placed)
    if placed.any():
        centred = positions[placed] - fit_origin(positions)
        directions[placed] = centred / np.maximum(np.linalg.norm(centred, axis=1), 1e-9)[:, None]
    # A channel without a position lies a radius off the centre, in a dimension of its own.
    aside = ~placed * 1.0
    distance = np.sqrt(distances(directions) ** 2 + aside + aside[:, None]) * (1 - np.eye(count))
    nearest = np.argsort(distance + _FAR * np.eye(count))[:, : min(_NEAREST + 1, count - 1)]
    spacing = np.take_along_axis(distance, nearest, axis=1).mean(axis=1) + 1e-6
    rim = np.linalg.norm(directions[nearest].mean(axis=1) - directions, axis=1) / spacing
    right, front, up = directions.T
    kinds = [np.full(count, sensors is own) for own in (Sensors.MEG, Sensors.CONTACTS)]
    traits = [
        placed,
        np.abs(right),
        front,
        up,
        rim * placed,
        *kinds,
        np.full(count, 4 / count**0.5),
    ]
    covariance = -0.5 * (distance / np.median(spacing)) ** _EXPONENT
    # A slight tilt settles ties in symmetric layouts the same way in any channel order.
    tilted = distance + directions @ [1e-3, 2e-3, 3e-3]
    return Places(placed, tilted, covariance, np.column_stack(traits))


class Graph(NamedTuple):
    """Arrays lead with (items, channels)."""

    #: (..., neighbours), the nearest first.
    index: Array
    #: The same shape: the distance, the correlation, and -1 where the polarity is to be turned.
    distance: Array
    likeness: Array
    sign: Array
    #: (..., predictions, neighbours): by their places, and then by a regression for each group of
    #: bands, unless the data is short.
    weights: Array


def nearest_count(channels: int) -> int:
    return min(_NEAREST if channels >= _DENSE_CAP else _NEAREST_IF_SPARSE, channels - 1)


def likeness_of(be: Backend, bands: Bands, spectrum: Array, valid: Array) -> Array:
    """(items, channels, channels): correlations in which every window counts alike, so that
    neither a blink nor a burst decides anything. A silent channel's are 0, with itself too."""
    eeg, whitening = spectrum[..., bands.eeg], be.constant(bands.whitening)
    factors = _to_unit_size(be, eeg, whitening, valid)
    return be.gram(as_rows(be, by_windows(be, _scaled, eeg, whitening, factors)))


@formula
def _to_unit_size(be: Backend, eeg: Array, whitening: Array, valid: Array) -> Array:
    size = be.xp.sqrt(be.vecdot(eeg * whitening, eeg * whitening) * be.count(valid)[..., None])
    return be.xp.where(size > 0, ratio(be, be.real(valid), size), 0.0)


@formula
def _scaled(be: Backend, eeg: Array, whitening: Array, factors: Array) -> Array:
    return eeg * whitening * factors[..., None]


def graph_of(
    be: Backend,
    bands: Bands,
    places: Places,
    spectrum: Array,
    common: Array,
    calming: Array,
    valid: Array,
) -> Graph:
    """`calming` (items, 1, windows) turns down the windows in which the whole head is loud."""
    xp, (_, channels, windows, _) = be.xp, spectrum.shape
    likeness = likeness_of(be, bands, spectrum, valid)
    alive = diagonal(be, likeness) > 0.5
    index = be.smallest(by_place(be, places, likeness, alive), nearest_count(channels))
    if more := min(_NEIGHBORS, channels - 1) - index.shape[-1]:
        others = be.smallest(_by_likeness(be, likeness, alive, index), more)
        index = xp.concat([index, others], axis=-1)

    # Without bins, a group borrows the first one's, and nobody reads its weights.
    groups = [own if own.stop > own.start else bands.groups[0] for own in bands.groups]
    groups = groups if windows >= _FEWEST_WINDOWS else []
    calm = by_windows(be, _calmed, spectrum[..., : bands.low], common[..., : bands.low], calming)
    covariances = [be.gram(as_rows(be, calm[..., own])) for own in groups]
    power = be.vecdot(as_rows(be, calm), as_rows(be, calm))
    systems = _systems(be, places.covariance, covariances, index, power, middle(be, power, alive))
    return Graph(index, *_along_edges(be, places, likeness, index), _best_weights(be, systems))


def _by_unlikeness(be: Backend, likeness: Array) -> Array:
    # Exact copies tie, and round-off must not choose between them.
    return be.xp.clip(1 - be.xp.abs(likeness), min=100 * be.eps)


def _last(be: Backend, alive: Array) -> Array:
    return _FAR * (be.real(~alive)[:, None, :] + 4 * be.real(~off_diagonal(be, alive.shape[-1])))


@formula
def by_place(be: Backend, places: Places, likeness: Array, alive: Array) -> Array:
    """How far apart channels are, by likeness where they have no place. The `alive` come first."""
    apart = be.xp.where(places.placed[:, None], places.distance, _by_unlikeness(be, likeness))
    return apart + _last(be, alive)


@formula
def _by_likeness(be: Backend, likeness: Array, alive: Array, taken: Array) -> Array:
    xp = be.xp
    own = xp.astype(be.arange(alive.shape[-1]), xp.int32)
    is_taken = xp.any(xp.astype(taken, xp.int32)[..., None] == own, axis=2)
    return _by_unlikeness(be, likeness) + _last(be, alive) + 2 * _FAR * be.real(is_taken)


@formula
def _calmed(be: Backend, spectrum: Array, common: Array, calming: Array) -> Array:
    return (spectrum - common) * calming[..., None]


def _systems(
    be: Backend, spatial: Array, measured: list[Array], index: Array, power: Array, usual: Array
) -> Array:
    """(items, channels, predictions, neighbours, neighbours): the covariances of the neighbours'
    differences from the channel. The best weights are their solutions for a column of ones."""
    items, channels, _ = index.shape
    flat = [be.xp.reshape(own, (items, 1, 1, -1)) for own in measured]
    spatial = be.xp.broadcast_to(be.xp.reshape(spatial, (-1,)), (items, 1, 1, channels**2))
    return _of_differences(be, spatial, flat, index, power, usual)


@formula
def _of_differences(
    be: Backend, spatial: Array, measured: list[Array], index: Array, power: Array, usual: Array
) -> Array:
    xp, (items, channels, count) = be.xp, index.shape
    shape = (items, channels, count, count)
    own = xp.broadcast_to(be.arange(channels)[:, None, None], shape)
    first, second = (xp.broadcast_to(x, shape) for x in (index[..., None], index[..., None, :]))
    identity = be.real(~off_diagonal(be, count))

    def system(flat: Array) -> tuple[Array, Array, Array]:
        def at(rows: Array, columns: Array) -> Array:
            return xp.take_along_axis(flat, rows * channels + columns, axis=-1)

        between, alone = at(first, second), at(own, own)
        return between - at(own, first) - at(own, second) + alone, between, alone

    # A loud neighbour is probably bad, and counts for less.
    loudness = be.take_rows(ratio(be, power, 2 * usual[:, None]), index)[..., None]
    systems = [system(spatial)[0] + identity * _NUGGET * (1 + xp.clip(loudness, max=1e3) ** 2)]
    for differences, between, alone in map(system, measured):
        ridge = _RIDGE * between + _ROUND_OFF * (alone + _ROUND_OFF * usual[:, None, None, None])
        systems.append(differences + identity * (ridge + be.eps**2))
    return xp.stack(systems, axis=2)


@formula
def _best_weights(be: Backend, systems: Array) -> Array:
    weights = solve_small(be, systems, be.xp.ones_like(systems[..., 0]))
    return weights / be.xp.clip(be.xp.sum(weights, axis=-1, keepdims=True), min=1e-30)


@formula
def _along_edges(
    be: Backend, places: Places, likeness: Array, index: Array
) -> tuple[Array, Array, Array]:
    xp, placed = be.xp, places.placed[:, None]
    distance = be.take_along(xp.broadcast_to(places.distance, likeness.shape), index)
    likeness = be.take_along(likeness, index)
    return distance, likeness, 1 - 2 * be.real((likeness < 0) & ~placed)
