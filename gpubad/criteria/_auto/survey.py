"""Each channel on its own, window by window, and the windows in which the whole head is bad.

Windows are never filtered across, so a gap, a join or a bad segment cannot leak into good data.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle, percentiles
from gpubad._numerics.rolling import long_runs, rolling
from gpubad._numerics.shapes import window_shapes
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


def parts_of(length: int) -> int:
    return max(1, min(_PARTS, (length - 1) // _FEWEST_SAMPLES))


def glance(be: Backend, shapes: Array) -> tuple[Array, Array, Array]:
    """What `survey_of` needs of `window_shapes`. The last is where the windows are interrupted."""
    energy, usual = _energies(be, shapes)
    cut = _interruptions(be, energy, usual)
    return shapes[..., :4], _roughness(be, energy, usual, cut), cut


@formula
def _energies(be: Backend, shapes: Array) -> tuple[Array, Array]:
    energy = be.xp.clip(shapes[..., 4:], max=_LARGEST_ENERGY)
    return energy, middle(be, energy)[..., None]


@formula
def _roughness(be: Backend, energy: Array, usual: Array, cut: Array) -> Array:
    """Overall, in the quietest part and in the usual one."""
    xp = be.xp
    kept = xp.where(cut, usual, energy) if be.may_have(cut) else energy
    return xp.sqrt(xp.stack([be.row_means(kept), xp.min(kept, axis=-1), usual[..., 0]], axis=-1))


def survey(context: Context) -> Survey:
    """On its own, for data in which channels cannot be compared."""
    be, windows = context.backend, context.shared(windows_of)

    def look(x: Array) -> tuple[Array, ...]:
        return glance(be, window_shapes(be, x, parts_of(windows.length)))

    seen = survey_of(context, windows, *context.map_windows(look, windows, "unchecked"))
    context.leave_out(windows, ~seen.valid[:, 0, :])
    return seen


def survey_of(
    context: Context, windows: Windows, shapes: Array, roughness: Array, cut: Array
) -> Survey:
    be, xp = context.backend, context.xp
    sizes, moving, missing, interrupted = _of_windows(be, shapes, roughness, cut)
    level, usual = xp.unstack(middle(be, sizes, moving))
    (calmer,) = percentiles(be, usual, usual > 0, _CALMER_CHANNELS)
    extent, steady = sizes[0, ...], roughness[..., 2]
    silent, trouble = _trouble(be, extent, level, roughness, usual, calmer, missing, interrupted)
    valid = _valid(be, trouble, interrupted[:, 0, :])
    edges, ties, constant, silent = _counted(be, shapes, valid, interrupted, silent)
    upper, lower = xp.unstack(_on_rails(be, edges, ties))
    return Survey(windows, valid, missing, constant, upper, lower, steady, silent, level)


@formula
def _of_windows(be: Backend, shapes: Array, roughness: Array, cut: Array) -> tuple[Array, ...]:
    """Their range and roughness, and which move, hold NaN and are interrupted."""
    xp, extent = be.xp, shapes[..., 0] - shapes[..., 1]
    sizes = xp.stack([extent, roughness[..., 0]], axis=0)
    return sizes, extent > 0, shapes[..., 2] == 0, xp.any(cut, axis=-1)


@formula
def _counted(
    be: Backend, shapes: Array, valid: Array, interrupted: Array, silent: Array
) -> tuple[Array, ...]:
    """The upper and the lower extreme of whole windows, and the samples on each; and the valid
    windows that are constant, and those that are silent."""
    xp = be.xp
    top, bottom, at_top, at_bottom = xp.unstack(shapes, axis=-1)
    whole = valid & ~interrupted & (at_top > 0)
    edges = xp.where(whole, xp.stack([top, -bottom], axis=0), -math.inf)
    return edges, xp.stack([at_top, at_bottom], axis=0), (top == bottom) & valid, silent & valid


@formula
def _trouble(
    be: Backend, extent: Array, level: Array, roughness: Array, usual: Array, calmer: Array,
    missing: Array, interrupted: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """The windows that are silent; and those that are that, missing or huge."""
    rough, quietest, _ = be.xp.unstack(roughness, axis=-1)
    # Hum or hiss for most of the time must not make the rest of it silent.
    lively = be.xp.minimum(usual, _ROUGHEST * calmer)[..., None]
    silent = (quietest <= _SILENT * lively) & ~missing
    huge = (extent > _HUGE * level[..., None]) & ~interrupted
    return silent, missing | silent | huge | (rough > _HUGE * usual[..., None])


@formula
def _interruptions(be: Backend, energy: Array, usual: Array) -> Array:
    """(items, 1, windows, parts) from the squared steps in each part, and in the usual one."""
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
    steps = _steps_within(
        be, x, be.project(be.real(cut), _steps_of_parts(cut.shape[-1], x.shape[-1]))
    )
    return x - xp.cumulative_sum(steps, axis=-1, include_initial=True)


@formula
def _steps_within(be: Backend, x: Array, inside: Array) -> Array:
    return be.xp.where(inside > 0, x[..., 1:] - x[..., :-1], 0.0)


def _valid(be: Backend, trouble: Array, interrupted: Array) -> Array:
    """(items, 1, windows): in a bad segment, over half of the living channels are in trouble."""
    segment, sparing = _shared_trouble(be, trouble, share(be, trouble))
    lasting = long_runs(be, sparing, _LASTING) if trouble.shape[-1] > _LASTING else None
    return _outside(be, segment, lasting, interrupted)[:, None, :]


@formula
def _shared_trouble(be: Backend, trouble: Array, how_often: Array) -> tuple[Array, Array]:
    """The windows that have it, and those of them in which it spares some channels."""
    alive = how_often < _ALWAYS
    troubled = be.count(trouble & alive[..., None], axis=1)
    fraction = ratio(be, troubled, be.count(alive)[:, None])
    segment = (fraction > 0.5) & (troubled > 1)
    return segment, segment & (fraction < 1 - _SPARED)


@formula
def _outside(be: Backend, segment: Array, lasting: Array | None, interrupted: Array) -> Array:
    segment = segment if lasting is None else segment & ~lasting
    segment = segment | (interrupted & (share(be, interrupted) < _ROUTINE)[:, None])
    return ~segment | be.xp.all(segment, axis=-1, keepdims=True)


def _on_rails(be: Backend, edge: Array, ties: Array) -> Array:
    local = None
    if edge.shape[-1] > _RAIL_WINDOWS and be.may_have(lambda: ties >= _HELD):
        local = rolling(be, edge, _RAIL_WINDOWS, _hit_by_several)
    return _railed(be, edge, ties, local)


def _hit_by_several(be: Backend, around: Array) -> Array:
    hits = around == be.xp.max(around, axis=1, keepdims=True)
    return hits[:, around.shape[1] // 2, :] & (be.count(hits, axis=1) >= _RAIL_HITS)


@formula
def _railed(be: Backend, edge: Array, ties: Array, local: Array | None) -> Array:
    railed = edge == be.xp.max(edge, axis=-1, keepdims=True)
    if local is not None:
        railed |= (ties >= _HELD) & local
    # One sample of each window lies there in any signal.
    return be.xp.where(railed & (edge > -math.inf), ties - 1, 0.0)
