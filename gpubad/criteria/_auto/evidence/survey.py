"""Each channel on its own, window by window, and the windows in which the whole head is bad.

Windows are never filtered across, so a gap, a join or a bad segment cannot leak into good data.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle, percentiles
from gpubad._numerics.rolling import long_runs, rolling
from gpubad._numerics.shapes import window_shapes
from gpubad._numerics.spectra import project
from gpubad._numerics.windows import Windows
from gpubad.criteria._protocol import Context

# A window is looked at in tenths, each of at least 8 samples.
_PARTS, _FEWEST_SAMPLES = 10, 8
# A window is huge at this multiple of its channel's usual range or roughness.
_HUGE = 6.0
# Under a thirtieth of the usual roughness, a stretch of signal is silent.
_SILENT = 1 / 30
# That usual roughness is at most this many times that of the channel at this percentile.
_ROUGHEST, _CALMER_CHANNELS = 3.0, 25
# A stimulation pulse is this many times rougher than the rest of its window, on most channels.
_PULSE, _PULSE_SHARE = 7.0, 0.6
# Blanking, by zeros or by a straight line, leaves this share of the roughness on nearly every
# channel. On a connector's worth of them, that is a fault of those channels.
_BLANK, _BLANK_SHARE = 0.3, 0.8
# Pulses in this share of the windows belong to the experiment, and make no bad segments.
_ROUTINE = 0.2
# A channel in trouble this often says nothing about when the head is.
_ALWAYS = 0.9
# Trouble that spares this share of the channels for this many windows lies in the others.
_SPARED, _LASTING = 0.15, 11
# A rail that holds only for a while is the highest value of this many windows, and several hit it.
_RAIL_WINDOWS, _RAIL_HITS = 15, 3
# Saturation holds a value for several samples; quantised EEG often repeats its peak once.
_HELD = 3
# Squared steps are kept under this, so that their sums stay finite in float32.
_LARGEST_ENERGY = 1e30


class Survey(NamedTuple):
    """Arrays are (items, channels, windows) unless noted."""

    windows: Windows
    #: (items, 1, windows): not a bad segment.
    valid: Array
    missing: Array
    constant: Array
    #: Samples beyond the first that sit on the channel's upper and on its lower rail.
    at_top: Array
    at_bottom: Array
    #: The RMS step from sample to sample, in a usual tenth of the window.
    roughness: Array
    #: Some tenth of the window is silent.
    silent: Array
    #: (items, channels): the range of a usual window that is not constant.
    level: Array


def windows_of(context: Context) -> Windows:
    lengths = context.spans[:, 1] - context.spans[:, 0]
    length = int(min(max(context.sfreq, _FEWEST_SAMPLES), lengths.max()))
    return Windows.within(context.spans, length, length, cover=True)


def glance(context: Context, x: Array) -> tuple[Array, Array, Array]:
    """What `survey_of` needs of the windows `x`. The last is where they are interrupted."""
    be, xp = context.backend, context.xp
    shapes = window_shapes(be, x, max(1, min(_PARTS, (x.shape[-1] - 1) // _FEWEST_SAMPLES)))
    energy = xp.clip(shapes[..., 4:], max=_LARGEST_ENERGY)
    usual = middle(be, energy)
    cut = _interruptions(context, energy, usual[..., None])
    kept = xp.where(cut, usual[..., None], energy) if be.may_have(cut) else energy
    roughness = xp.stack([be.row_means(kept), xp.min(kept, axis=-1), usual], axis=-1)
    return shapes[..., :4], xp.sqrt(roughness), cut


def survey(context: Context) -> Survey:
    """On its own, for data in which channels cannot be compared."""
    windows = context.shared(windows_of)
    seen = survey_of(
        context, windows, *context.map_windows(partial(glance, context), windows, "unchecked")
    )
    context.leave_out(windows, ~seen.valid[:, 0, :])
    return seen


def survey_of(
    context: Context, windows: Windows, shapes: Array, roughness: Array, cut: Array
) -> Survey:
    be, xp = context.backend, context.xp
    top, bottom, at_top, at_bottom = xp.unstack(shapes, axis=-1)
    rough, quietest, steady = xp.unstack(roughness, axis=-1)
    missing, extent, interrupted = at_top == 0, top - bottom, xp.any(cut, axis=-1)
    moving = extent > 0
    level, usual_roughness = (middle(be, x, moving) for x in (extent, rough))
    # Hum or hiss for most of the time must not make the rest of it silent.
    (calmer,) = percentiles(be, usual_roughness, usual_roughness > 0, _CALMER_CHANNELS)
    lively = xp.minimum(usual_roughness, _ROUGHEST * calmer)[..., None]
    silent = (quietest <= _SILENT * lively) & ~missing
    huge = (extent > _HUGE * level[..., None]) & ~interrupted
    huge |= rough > _HUGE * usual_roughness[..., None]
    valid = ~_bad_segments(context, missing | silent | huge, interrupted[:, 0, :])[:, None, :]
    whole = valid & ~interrupted & ~missing
    return Survey(
        windows,
        valid,
        missing,
        ~moving & valid,
        _on_rail(context, top, at_top, whole),
        _on_rail(context, -bottom, at_bottom, whole),
        steady,
        silent & valid,
        level,
    )


def _interruptions(context: Context, energy: Array, usual: Array) -> Array:
    """(items, 1, windows, parts) from the squared steps in each part, and in the usual one."""
    be = context.backend
    living = usual > 0
    count = be.count(living, axis=1)
    pulsed = be.count((energy > _PULSE**2 * usual) & living, axis=1) > _PULSE_SHARE * count
    blanked = be.count(energy < _BLANK**2 * usual, axis=1) > _BLANK_SHARE * count
    return ((pulsed | blanked) & (count > 1))[:, None, ...]


@lru_cache(maxsize=16)
def _steps_of_parts(parts: int, length: int) -> np.ndarray:
    """(parts, steps): which steps each part touches, with a margin for ringing."""
    step = np.arange(length - 1)
    firsts = np.arange(parts)[:, None] * (length - 1) / parts
    margin = 2 + min(parts, length // (4 * parts))
    return ((step >= firsts - margin) & (step <= firsts + length / parts + 1)).astype(float)


def bridged_over(context: Context, x: Array, cut: Array) -> Array:
    """Windows that stand still during the parts `cut`. All channels are treated alike, so
    whatever held between them still holds."""
    be, xp = context.backend, context.xp
    if not be.may_have(cut):
        return x
    inside = project(be, be.real(cut), _steps_of_parts(cut.shape[-1], x.shape[-1])) > 0
    steps = xp.where(inside, x[..., 1:] - x[..., :-1], 0.0)
    return x - xp.cumulative_sum(steps, axis=-1, include_initial=True)


def _bad_segments(context: Context, trouble: Array, interrupted: Array) -> Array:
    """(items, windows): over half of the living channels are in trouble at once."""
    be, xp = context.backend, context.xp
    alive = (share(be, trouble) < _ALWAYS)[..., None]
    troubled = be.count(trouble & alive, axis=1)
    fraction = ratio(be, troubled, be.count(alive, axis=1))
    segment = (fraction > 0.5) & (troubled > 1)
    if trouble.shape[-1] > _LASTING:
        segment &= ~long_runs(be, segment & (fraction < 1 - _SPARED), _LASTING)
    segment |= interrupted & (share(be, interrupted) < _ROUTINE)[:, None]
    return segment & ~xp.all(segment, axis=-1, keepdims=True)


def _on_rail(context: Context, edge: Array, ties: Array, counted: Array) -> Array:
    be, xp = context.backend, context.xp
    edge = xp.where(counted, edge, -math.inf)
    railed = edge == xp.max(edge, axis=-1, keepdims=True)
    held = ties >= _HELD

    def hit_by_several(around: Array) -> Array:
        rail = xp.max(around, axis=1, keepdims=True)
        hits = around == rail
        return hits[:, around.shape[1] // 2, :] & (be.count(hits, axis=1) >= _RAIL_HITS)

    if edge.shape[-1] > _RAIL_WINDOWS and be.may_have(held):
        railed |= held & rolling(be, edge, _RAIL_WINDOWS, hit_by_several)
    # One sample of each window lies there in any signal.
    return xp.where(railed & counted, ties - 1, 0.0)
