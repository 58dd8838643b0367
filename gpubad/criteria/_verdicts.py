"""The few ways in which a score becomes a verdict."""

from typing import Any

from gpubad._backend import Array
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import RobustScale, robust_scale
from gpubad._numerics.windows import Windows
from gpubad.criteria._protocol import CannotRun, Context, Finding


def above(context: Context, score: Array, threshold: float, reason: str, **more: Any) -> Finding:
    badness = ratio(context.backend, score, context.backend.full((), threshold))
    return Finding(score > threshold, score, reason, badness, **more)


def below(context: Context, score: Array, threshold: float, reason: str, **more: Any) -> Finding:
    badness = ratio(context.backend, context.backend.full((), threshold), context.xp.abs(score))
    return Finding(score < threshold, score, reason, badness, **more)


def too_often(
    context: Context, windows: Windows, bad_windows: Array, most: float, reason: str, **more: Any
) -> Finding:
    """Bad in more than the fraction `most` of the windows."""
    be = context.backend
    fraction = share(be, bad_windows)
    # Counts are compared, so that "exactly 1%" does not turn on float32 rounding.
    allowed = int(most * len(windows) + 1e-9)
    badness = be.count(bad_windows) / max(most * len(windows), 0.5)
    bad = be.count(bad_windows) > allowed
    return Finding(bad, fraction, reason, badness, windows=windows, bad_windows=bad_windows, **more)


def need_channels(context: Context, least: int) -> None:
    if context.shape[1] < least:
        raise CannotRun(f"needs at least {least} channels of one type, got {context.shape[1]}")


def scale_across_channels(context: Context, values: Array, spread: str, what: str) -> RobustScale:
    """The usable channels' centre and spread; identical channels make the result unreliable."""
    scale = robust_scale(context.backend, values, context.usable, spread=spread)
    context.doubt(
        scale.degenerate & context.xp.any(context.usable, axis=-1),
        f"Most channels have the same {what}, so its z-scores mean little. "
        "They may be copies of one signal.",
    )
    return scale
