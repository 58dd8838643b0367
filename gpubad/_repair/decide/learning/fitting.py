"""Weights from covariances, on the host. A set of weights has one entry for every channel."""

from collections.abc import Callable, Iterator

import numpy as np

from gpubad._spatial.geometry import distances, is_placed
from gpubad._spatial.splines import bordered_inverse

# The ridges that are tried, as shares of each channel's variance.
_RIDGES = np.array([1e-4, 1e-3, 1e-2, 1e-1, 1.0])
# A regression draws on this many of the most alike channels, and kriging on this many nearest.
MOST_ALIKE, _MOST_NEAR = 128, 40
# Kriging's ranges, as shares of the usual distance between sensors, and each sensor's own noise, as
# shares of the variance between neighbours. The weights of the best few pairs are averaged.
_RANGES, _NOISES, _BEST_MODELS = (0.09, 0.19, 0.37, 1.5), (0.01, 0.1, 0.3, 1.0), 3


def missed(covariance: np.ndarray, row: int, weights: np.ndarray) -> np.ndarray:
    """The variance that each of `weights` (..., channels) leaves of `row`."""
    rest = weights - (np.arange(len(covariance)) == row)
    return np.asarray(np.maximum(np.sum(rest @ covariance * rest, axis=-1), 0.0))


def regular(covariance: np.ndarray, ridge: float) -> np.ndarray:
    """With a ridge on each channel, also on one that is all zeros."""
    power = np.diag(covariance)
    return covariance + np.diag(ridge * np.where(power > 0, power, power.max() or 1.0))


def _own_variance(covariance: np.ndarray) -> np.ndarray:
    """Of each channel, what the others do not explain."""
    return np.asarray(1 / np.diag(np.linalg.inv(regular(covariance, _RIDGES[1]))))


def most_alike(covariance: np.ndarray, row: int, donors: np.ndarray) -> np.ndarray:
    """The rows that a regression draws on, the best first."""
    rows = np.flatnonzero(donors & (np.diag(covariance) > 0))
    likeness = covariance[row, rows] ** 2 / covariance[rows, rows]
    return np.asarray(rows[np.argsort(-likeness, kind="stable")[:MOST_ALIKE]])


def noisier(taught: np.ndarray, used: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """How much more noise of their own `rows` have in the time that they are `used` for."""
    before, after = (_own_variance(own[np.ix_(rows, rows)]) for own in (taught, used))
    # What rises on all alike is a livelier head, or only a longer sample.
    noise = np.zeros(len(taught))
    noise[rows] = np.maximum(after / max(1.0, np.median(after / before)) - before, 0.0)
    return noise


def _ridge_path(
    covariance: np.ndarray, row: int, rows: np.ndarray, noise: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """(ridges, channels): regressions on `rows` that shrink towards the weights `prior`."""
    among = covariance[np.ix_(rows, rows)]
    scale = np.diag(regular(among, _RIDGES[0])) ** -0.5
    values, vectors = np.linalg.eigh((among + np.diag(noise[rows])) * scale * scale[:, None])
    pull = (covariance[rows, row] - covariance[rows] @ prior - (noise * prior)[rows]) * scale
    path = np.tile(prior, (len(_RIDGES), 1))
    path[:, rows] += (pull @ vectors / (values + _RIDGES[:, None])) @ vectors.T * scale
    return path


def regressed(
    taught: np.ndarray,
    folds: np.ndarray,
    row: int,
    rows: np.ndarray,
    noise: np.ndarray,
    priors: list[np.ndarray],
    kept: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, float]:
    """The regression with the best ridge, and the variance that it leaves: of each of the `folds`
    of `taught` when it is fitted on the others, and of the donors' `noise`. `kept` has the last
    word on each set of weights."""
    prior = min(priors, key=lambda own: float(missed(folds.sum(axis=0), row, own) + noise @ own**2))
    paths = np.array([_ridge_path(taught - fold, row, rows, noise, prior) for fold in (*folds, 0)])
    paths = kept(paths)
    left = paths[-1] ** 2 @ noise
    left += sum(missed(fold, row, own) for fold, own in zip(folds, paths[:-1], strict=True))
    return paths[-1, np.argmin(left)], float(left.min())


def transfer_loss(taught: np.ndarray, used: np.ndarray, rows: np.ndarray, count: int) -> float:
    """How many times worse the first `count` of `rows` are predicted in the time `used` than in
    the time that taught their weights."""
    before, after = (regular(own[np.ix_(rows, rows)], _RIDGES[0]) for own in (taught, used))
    rests = np.linalg.inv(regular(before, _RIDGES[1]))[:count]
    old, new = (
        np.sum(rests @ own * rests, axis=1) / np.diag(own)[:count] for own in (before, after)
    )
    return max(1.0, float(np.median(new / old)) ** 0.5)


def _smooth(apart: np.ndarray, reach: float) -> np.ndarray:
    return np.asarray((1 + apart / reach) * np.exp(-apart / reach))


def any_field(positions: np.ndarray) -> np.ndarray:
    """The covariance of fields that a brain might make, with a variance of 1."""
    apart = distances(positions)
    known = apart[np.isfinite(apart)]
    usual = float(np.median(known)) if len(known) else 0.0
    return np.nan_to_num(_smooth(apart / (usual or 1.0), _RANGES[2]))


def _models(apart: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Each covariance by distance, with each noise. The last has no range."""
    smooth = [_smooth(apart, reach) for reach in _RANGES]
    for kernel in (*smooth, -apart):
        step = np.mean(np.diag(kernel) - np.sort(kernel, axis=1)[:, -3])
        yield from ((kernel / max(step, 1e-12), noise) for noise in _NOISES)


def kriged(
    covariance: np.ndarray, positions: np.ndarray, row: int, donors: np.ndarray
) -> np.ndarray:
    """By the models that best predict each good channel nearby when it is left out."""
    rows = nearest_to(positions, row, donors)[:_MOST_NEAR]
    apart = distances(positions[np.r_[rows, row]])
    kernels, noises = map(np.array, zip(*_models(apart / (np.median(apart) or 1.0)), strict=True))
    among = regular(covariance[np.ix_(rows, rows)], _RIDGES[0])
    rests = bordered_inverse(kernels[:, :-1, :-1], noises[:, None])[:, :-1, :-1]
    left, scale = np.sum(rests @ among * rests, axis=-1), np.diagonal(rests, axis1=1, axis2=2)
    best = np.argsort(np.sum(np.sqrt(left / np.diag(among)) / scale, axis=1))[:_BEST_MODELS]
    # A channel that its neighbours predict badly is noisy, and counts for less.
    noisy = left[best] / scale[best]
    noisy *= noises[best, None] / np.median(noisy, axis=1, keepdims=True)
    inverses = bordered_inverse(kernels[best, :-1, :-1], noisy)
    reach = np.pad(kernels[best, -1:, :-1], ((0, 0), (0, 0), (0, 1)), constant_values=1.0)
    weights = np.zeros(len(donors))
    weights[rows] = np.mean(reach @ inverses, axis=0)[0, :-1]
    return weights


def nearest_to(positions: np.ndarray, row: int, among: np.ndarray) -> np.ndarray:
    """The placed rows of the mask `among`, the nearest first."""
    rows = np.flatnonzero(among & is_placed(positions))
    apart = np.linalg.norm(positions[rows] - positions[row], axis=1)
    return np.asarray(rows[np.argsort(apart, kind="stable")])


def difficulty(positions: np.ndarray, row: int, weights: np.ndarray) -> float:
    """The error of `weights` on a field that differs between two places by their distance."""
    rows = np.r_[np.flatnonzero(weights), row]
    rest = np.r_[weights[rows[:-1]], -1.0]
    apart = distances(positions[rows])
    # Seen from the channel itself, so that the weights need not sum to one.
    return float(max(rest @ (apart[-1] + apart[-1, :, None] - apart) @ rest, 1e-12) ** 0.5)
