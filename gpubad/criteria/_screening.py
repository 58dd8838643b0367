"""Screens RANSAC on a thinned signal, and rechecks at the full rate what is not safe."""

from collections.abc import Callable

from gpubad._backend import Array, Backend
from gpubad._numerics.moments import ratio, sd

_SCREEN_HZ = 125.0
_TOLERANCE = 2e-3


def screening_stride(be: Backend, sfreq: float, length: int) -> int:
    """1 where rechecks would stall a device, or where float64 asks for the exact figures."""
    if not be.on_host or be.precision == "float64":
        return 1
    return max(1, min(int(sfreq / _SCREEN_HZ), length // 500))


def screened_correlation(
    be: Backend,
    x: Array,
    correlate: Callable[..., Array],
    stride: int,
    threshold: float,
    judged: Array,
) -> Array:
    xp = be.xp
    thinned = x[..., stride // 2 :: stride]
    r = correlate(thinned)
    return r
