"""Each channel on its own, window by window, and the windows in which the whole head is bad.

Windows are never filtered across, so a gap, a join or a bad segment cannot leak into good data.
"""

from typing import NamedTuple

from gpubad._backend import Array
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import Ranked
from gpubad._numerics.windows import Windows
from gpubad.criteria._protocol import Context

_PARTS = 10
# A window is huge at this multiple of its channel's usual range or roughness.
_HUGE = 6.0
# Under a thirtieth of the usual roughness, a stretch of signal is silent.
_SILENT = 1 / 30


class Survey(NamedTuple):
    """Arrays are (items, channels, windows) unless noted."""

    windows: Windows
    #: (items, 1, windows): not a bad segment.
    valid: Array
    missing: Array
    top: Array
    bottom: Array
    #: Samples equal to the window's top and to its bottom.
    at_top: Array
    at_bottom: Array
    #: Some tenth of the window is silent.
    silent: Array
    #: (items, channels): the range of a usual window that is not constant.
    level: Array


def survey(context: Context) -> Survey:
    be, xp = context.backend, context.xp
    lengths = context.spans[:, 1] - context.spans[:, 0]
    length = int(min(max(context.sfreq, 8), lengths.max()))
    windows = Windows.within(context.spans, length, length, cover=True)
    parts = max(1, min(_PARTS, (length - 1) // 8))

    def measure(x: Array) -> tuple[Array, ...]:
        top, bottom = xp.max(x, axis=-1), xp.min(x, axis=-1)
        missing = ~xp.isfinite(top - bottom)
        steps = x[..., 1:] - x[..., :-1]
        steps = be.frames(steps, (length - 1) // parts, (length - 1) // parts)
        energy = be.vecdot(steps, steps)
        energy = xp.where(missing[..., None], 0.0, xp.clip(energy, max=1e30))
        ties = [be.count(x == edge[..., None]) for edge in (top, bottom)]
        edges = [xp.where(missing, 0.0, edge) for edge in (top, bottom)]
        return (
            missing,
            *edges,
            *ties,
            xp.sqrt(xp.mean(energy, axis=-1)),
            xp.sqrt(xp.min(energy, axis=-1)),
        )

    missing, top, bottom, at_top, at_bottom, rough, quietest = context.map_windows(
        measure, windows, "unchecked"
    )
    extent = top - bottom
    level, usual_roughness = (Ranked(be, x, extent > 0).quantile(0.5) for x in (extent, rough))
    # A channel that is silent most of the time is measured against its own livelier windows.
    lively = xp.minimum(
        Ranked(be, rough).quantile(0.9),
        xp.maximum(usual_roughness, Ranked(be, usual_roughness).quantile(0.5)[:, None]),
    )
    silent = (quietest <= _SILENT * lively[..., None]) & ~missing
    huge = (extent > _HUGE * level[..., None]) | (rough > _HUGE * usual_roughness[..., None])
    trouble = missing | silent | huge
    alive = (share(be, trouble) < 0.9)[..., None]
    troubled = be.count(trouble & alive, axis=1)
    segment = (ratio(be, troubled, be.count(alive, axis=1)) > 0.5) & (troubled >= 2)
    segment = segment & ~xp.all(segment, axis=-1, keepdims=True)
    context.leave_out(windows, segment)
    return Survey(
        windows, ~segment[:, None, :], missing, top, bottom, at_top, at_bottom, silent, level
    )
