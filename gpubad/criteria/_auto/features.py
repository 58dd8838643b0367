"""What the network is told of a section: each channel in each window, and each pair of neighbours
in each stretch of windows. All are logarithms of ratios, so units do not matter.

The weights were trained on exactly these. A change here, or in what they are made of, needs a new
`VERSION` and new weights.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad.criteria._auto.bands import EEG, Band, Bands
from gpubad.criteria._auto.graph import Graph, Places
from gpubad.criteria._auto.layout import from_planes, planes
from gpubad.criteria._auto.powers import Measured, Powers
from gpubad.criteria._auto.transform import Transformed

VERSION = 2
#: The windows in a stretch.
STRETCH = 4
# Powers under these shares of the band's usual one, and of the EEG's, are round-off or leakage.
_FLOOR, _EEG_FLOOR = 1e-3, 1e-4
# Ratios are kept within this and its inverse.
_LARGEST = 1e5
# A field is flat if it differs between neighbours by under this share of its peak.
_FLAT = 0.01


class Features(NamedTuple):
    """All that the network reads. Arrays lead with (items, channels)."""

    #: (..., windows, features), 0 in windows that say nothing.
    windows: Array
    #: (..., features), for the whole section.
    channels: Array
    #: (..., neighbours, stretches, features)
    edges: Array
    #: (..., neighbours)
    neighbors: Array


def features_of(
    be: Backend, bands: Bands, places: Places, seen: Transformed, measured: Measured
) -> tuple[Features, Array]:
    """And (items, 1, 1, 14): the usual `Measured.sizes`, which most are ratios to."""
    xp, turn = be.xp, be.xp.matrix_transpose
    graph, powers, sizes, calming, valid, _ = measured
    typical = middle(be, turn(sizes), valid[:, :, None, :])
    usual = middle(be, turn(typical), typical[:, None, :, Band.THETA] > 0)[:, None, None, :]

    windows = _of_windows(be, bands, powers, sizes, seen, usual, calming)
    channels = xp.log(_of_channels(be, bands, typical, usual[:, 0, ...], valid))
    traits = xp.broadcast_to(places.traits, (*channels.shape[:2], places.traits.shape[-1]))
    edges = _of_edges(be, bands, graph, *_by_stretch(be, powers, valid), usual)
    windows, edges = (from_planes(be, be.logarithm(x)) for x in (windows, edges))
    return Features(windows, xp.concat([channels, traits], axis=-1), edges, graph.index), usual


def _floor(be: Backend, bands: Bands, usual: Array) -> Array:
    """For each of the `Measured.sizes`."""
    shares = np.r_[np.maximum(bands.widths, 1) / bands.widths[EEG].sum(), np.ones(6)]
    return _FLOOR * usual + _EEG_FLOOR * be.asarray(shares) * usual[..., -1:] + be.eps**2


def _odds(be: Backend, first: Array, second: Array, difference: Array, floor: Array) -> Array:
    """(1 + r) / (1 - r) of two signals, from their powers and that of their difference."""
    xp = be.xp
    r = (first + second - difference) / (2 * xp.sqrt(first + floor) * xp.sqrt(second + floor))
    r = xp.clip(r, min=-0.999, max=0.999)
    return (1 + r) / (1 - r)


def _fields(be: Backend, peaks: Array, gaps: Array, least: Array) -> Array:
    """How much more of the channel's peaks each neighbour shows than the median of the nearest."""
    return be.xp.clip((peaks - gaps) / (peaks + least * least), min=-3.0, max=3.0)


def _bounded(be: Backend, ratios: list[Array]) -> Array:
    return be.xp.clip(be.xp.concat(ratios, axis=-1), min=1 / _LARGEST, max=_LARGEST)


@formula
def _of_windows(
    be: Backend,
    bands: Bands,
    powers: Powers,
    sizes: Array,
    seen: Transformed,
    usual: Array,
    calming: Array,
) -> Array:
    xp, floors = be.xp, _floor(be, bands, usual)
    floor, low_floor = floors[..., : len(Band)], floors[..., : Band.HIGH]
    scale = usual + floors
    residual = (powers.residual + floor)[..., : Band.HIGH]
    local = powers.local[..., : Band.HIGH]
    top, bottom, at_top, at_bottom = xp.unstack(seen.shapes, axis=-1)
    rough, quietest, steady = (x + be.eps for x in xp.unstack(seen.roughness, axis=-1))
    above, below = top - seen.trend[..., 0], seen.trend[..., 0] - bottom
    skew = ratio(be, xp.maximum(above, below), xp.abs(xp.minimum(above, below)) + be.eps) + be.eps
    shapes = [quietest / rough + 1e-2, rough / steady, xp.clip(at_top + at_bottom, 2.0, 30.0) / 2]
    shapes += [xp.clip(skew, 1.0, 10.0), xp.broadcast_to(calming * 8, top.shape)]
    at_peaks = powers.gaps[..., Band.HIGH :]
    fields = _fields(be, powers.peaks[..., None, :], at_peaks, floors[..., None, -1:])
    ratios = [
        (sizes + floors) / scale,
        (powers.local + floor) / scale[..., : len(Band)],
        (powers.own + floor) / (powers.local + floor),
        (powers.own + floor) / (powers.median + floor),
        _odds(be, powers.own, powers.median, powers.residual, floor),
        (powers.spatial_residual + low_floor) / residual,
        (powers.regression_residual + low_floor) / residual,
        _odds(be, local, powers.spatial, powers.spatial_residual, low_floor),
        xp.stack(shapes, axis=-1),
        (xp.sqrt(powers.peaks) + floors[..., -1:]) / scale[..., -1:],
        xp.max(fields, axis=-2) - xp.min(fields, axis=-2) + _FLAT,
    ]
    return planes(be, xp.where(calming[..., None] > 0, _bounded(be, ratios), 1.0))


@formula
def _of_channels(be: Backend, bands: Bands, typical: Array, usual: Array, valid: Array) -> Array:
    """The channel's typical sizes, the usual spectrum's shape, and how much there is to see."""
    xp, floor = be.xp, _floor(be, bands, usual)
    spectrum = (usual + floor) / (usual + floor)[..., -1:]
    spectrum = spectrum[..., :-1] * be.asarray(np.r_[16 * bands.to_density, np.ones(5)])
    bins = be.asarray(1 + bands.widths[[Band.THETA, Band.MID, Band.HIGH]] / 4)
    shared = [spectrum, 1 + be.count(valid)[..., None] / 4, bins]
    each = (xp.broadcast_to(x, (*typical.shape[:2], x.shape[-1])) for x in shared)
    return _bounded(be, [(typical + floor) / (usual + floor), *each])


def _by_stretch(be: Backend, powers: Powers, valid: Array) -> tuple[Array, Array]:
    """The means of the channel's own powers and of its gaps. Windows that say nothing give 0."""
    own, shares = _own_and_shares(be, powers, valid, be.constant(_stretches(valid.shape[-1])))
    gaps = be.matmul(planes(be, powers.gaps, 2), shares)
    return from_planes(be, be.matmul(own, shares)), from_planes(be, gaps, 2)


@formula
def _own_and_shares(
    be: Backend, powers: Powers, valid: Array, stretches: Array
) -> tuple[Array, Array]:
    own = be.xp.concat([powers.local[..., : Band.HIGH], powers.peaks], axis=-1)
    return planes(be, own), be.real(valid)[:, 0, :, None] * stretches


@lru_cache(maxsize=64)
def _stretches(count: int) -> np.ndarray:
    """(windows, stretches): gives each one's mean."""
    members = np.arange(count)[:, None] // STRETCH == np.arange(-(-count // STRETCH))
    return np.asarray(members / members.sum(axis=0))


@formula
def _of_edges(
    be: Backend, bands: Bands, graph: Graph, local: Array, gaps: Array, usual: Array
) -> Array:
    xp = be.xp
    peaks, at_peaks = local[..., None, Band.HIGH :], gaps[..., Band.HIGH :]
    floors = _floor(be, bands, usual)[..., None, :]
    floor, least = floors[..., : Band.HIGH], floors[..., -1:]
    fields = _fields(be, peaks, at_peaks, least)
    peaks, at_peaks = (xp.sum(x, axis=2, keepdims=True) for x in (peaks, at_peaks))
    lasting = _fields(be, peaks, at_peaks, least)
    local, gaps = local[..., : Band.HIGH], gaps[..., : Band.HIGH]
    theirs = xp.moveaxis(be.take_rows(local, graph.index), 2, 3)
    likeness = xp.clip(graph.likeness, min=-0.999, max=0.999)
    fixed = [4 * graph.distance**2 + 0.01, (1 + likeness) / (1 - likeness)]
    fixed += [1 + 4 * xp.abs(graph.weights[:, :, 0, :]), 2 - graph.sign]
    ratios = [
        (gaps + floor) / (usual[..., None, : Band.HIGH] + floor),
        _odds(be, local[..., None, :], theirs, gaps, floor),
        xp.broadcast_to(xp.stack(fixed, axis=-1)[:, :, None, ...], (*gaps.shape[:-1], len(fixed))),
        xp.sqrt(4 * fields * fields + 1) + 2 * fields,  # its logarithm keeps the sign
        xp.abs(fields) + _FLAT,
        xp.broadcast_to(xp.abs(lasting) + _FLAT, fields.shape),
    ]
    return planes(be, xp.moveaxis(_bounded(be, ratios), 3, 2))
