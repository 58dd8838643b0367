"""Screens RANSAC on a thinned signal, and rechecks at the full rate what is not safe."""

from collections.abc import Callable

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.correlation import row_correlation
from gpubad._numerics.moments import rms, standard_scores

# The low-passed signal ends near 50 Hz, so products of two such signals do not alias at this rate.
_SCREEN_HZ = 125.0
_FEWEST_SAMPLES = 500
_TOLERANCE = 2e-3
# Of `_uncertainty`; the largest error seen was 1.6 of it, and 99 in 100 are under 0.9.
_CLOSE_CALL = 4.0


def screening_stride(be: Backend, sfreq: float, length: int) -> int:
    """1 where rechecks would stall a device, or where float64 asks for the exact figures."""
    if not be.on_host or be.precision == "float64":
        return 1
    stride = min(int(sfreq / _SCREEN_HZ), length // _FEWEST_SAMPLES)
    return max(1, stride)


def screened_correlation(
    be: Backend,
    x: Array,
    predict: Callable[..., Array],
    stride: int,
    threshold: float,
    judged: Array,
) -> Array:
    """r with the prediction, for `x` (items, channels, windows, samples) in host memory.

    `predict(x, targets)` predicts the rows `targets` of `x`, or all of them.
    """
    xp = be.xp
    thinned = _thinned(be, x, stride)
    actual, predicted = standard_scores(be, thinned), standard_scores(be, predict(thinned))
    r = be.vecdot(actual, predicted) / thinned.shape[-1]
    doubt = _uncertainty(be, actual, predicted, r)
    unsafe = (doubt > _TOLERANCE) | (xp.abs(r - threshold) <= _TOLERANCE / 2 + _CLOSE_CALL * doubt)
    # What thinning misses altogether, such as a spike on the last sample, shows in the variance.
    full = rms(be, x)
    unsafe |= xp.abs(rms(be, thinned) - full) > 5 * _TOLERANCE * full
    unsafe = xp.any(unsafe & judged[..., None], axis=0)
    for window in xp.nonzero(xp.any(unsafe, axis=0))[0]:
        targets = xp.nonzero(unsafe[:, window])[0]
        whole = x[:, :, window : window + 1, :]
        r[:, targets, window : window + 1] = row_correlation(
            be, whole[:, targets], predict(whole, targets)
        )
    return r


def _uncertainty(be: Backend, actual: Array, predicted: Array, r: Array) -> Array:
    """How far thinning may have moved r.

    r is a mean of `pull` over the samples. Thinning errs by the part of `pull` that aliases, which
    its third difference overestimates, and by half a step at each end.
    """
    xp, n, pull = be.xp, actual.shape[-1], _pull(be, actual, predicted, r)
    roughness = _third_difference(be, pull) / (20 * n) ** 0.5
    return roughness + 0.4 * xp.maximum(xp.abs(pull[..., 0]), xp.abs(pull[..., -1])) / n


@formula
def _thinned(be: Backend, x: Array, stride: int) -> Array:
    return x[..., stride // 2 :: stride] * 1.0  # a copy, with adjacent samples


@formula
def _pull(be: Backend, actual: Array, predicted: Array, r: Array) -> Array:
    return actual * predicted - (r[..., None] / 2) * (actual * actual + predicted * predicted)


@formula
def _third_difference(be: Backend, x: Array) -> Array:
    """Its RMS."""
    return rms(be, (x[..., 3:] - x[..., :-3]) - 3 * (x[..., 2:-1] - x[..., 1:-2]))
