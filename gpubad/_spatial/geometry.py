"""Host-side sensor geometry. A channel without a position is a row of NaN."""

from functools import lru_cache

import numpy as np

_HEAD_RADIUS = 0.095
# Electrodes are at one place within this share of the way to the fifth nearest, which is at another
# place for up to five people. One cap has no such twins, and several have them nearly everywhere.
_SAME_PLACE, _SPACING_RANK, _MOSTLY_TWINS, _FEWEST_FOR_HEADS = 0.15, 5, 0.7, 8


def is_placed(positions: np.ndarray) -> np.ndarray:
    return np.asarray(np.isfinite(positions).all(axis=-1))


def distances(positions: np.ndarray) -> np.ndarray:
    """All pairwise distances; NaN where a position is missing."""
    return _distances(np.asarray(positions, float).tobytes(), positions.shape[1]).copy()


@lru_cache(maxsize=2)
def _distances(positions: bytes, axes: int) -> np.ndarray:
    each = np.frombuffer(positions).reshape(-1, axes).T
    return np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in each))


def fit_origin(positions: np.ndarray) -> np.ndarray:
    """The centre of the sphere through the sensors; for a flat layout, a point below it."""
    points = positions[is_placed(positions)]
    middle = points.mean(axis=0)
    points = points - middle
    _, extents, axes = np.linalg.svd(points, full_matrices=len(points) < 3)
    if len(points) < 4 or extents[2] < 1e-3 * extents[0]:
        depth = max(np.linalg.norm(points, axis=1).max(), 1e-9)
        return np.asarray(middle - axes[2] * np.copysign(depth, axes[2, 2]))
    design = np.column_stack([2 * points, np.ones(len(points))])
    return np.asarray(middle + np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:3])


def in_metres(positions: np.ndarray) -> np.ndarray:
    """Rescale positions given in mm, cm or on a unit sphere, going by the size of a head."""
    points = positions[is_placed(positions)]
    radius = np.ptp(points, axis=0).max() / 2 if len(points) > 1 else 0.0
    return positions * (
        1e-3 if radius > 20 else 1e-2 if radius > 2 else _HEAD_RADIUS if radius > 0.3 else 1.0
    )


def coincident_pairs(positions: np.ndarray) -> list[tuple[int, int]]:
    first, second = np.nonzero(np.triu(distances(positions) < 1e-6, k=1))
    return list(zip(first.tolist(), second.tolist(), strict=True))


def flatten(positions: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
    """An azimuthal view from above, nose up, with the equator on the unit circle."""
    x, y, z = (positions - (fit_origin(positions) if origin is None else origin)).T
    polar, azimuth = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return np.column_stack([polar * np.cos(azimuth), polar * np.sin(azimuth)])


def head_numbers(positions: np.ndarray) -> np.ndarray:
    """0 for each channel, unless several people wear one cap in one file: then whose it is."""
    return _head_numbers(np.asarray(positions, float).tobytes()).copy()


@lru_cache(maxsize=4)
def _head_numbers(stored: bytes) -> np.ndarray:
    positions = np.frombuffer(stored).reshape(-1, 3)
    numbers, placed = np.zeros(len(positions), int), np.flatnonzero(is_placed(positions))
    if len(placed) < _FEWEST_FOR_HEADS:
        return numbers
    apart = distances(positions[placed])
    twins = apart < _SAME_PLACE * np.median(np.sort(apart, axis=1)[:, _SPACING_RANK])
    if np.mean(twins.sum(axis=1) > 1) < _MOSTLY_TWINS:
        return numbers
    # The n-th channel at a place is the n-th person's. One without a twin goes with the row before.
    known = placed[twins.sum(axis=1) > 1]
    numbers[known] = np.tril(twins, -1).sum(axis=1)[twins.sum(axis=1) > 1]
    return numbers[known[np.maximum(np.searchsorted(known, range(len(numbers)), "right") - 1, 0)]]
