"""What the overview and the head map show. Pages draw it as SVG, and `Result.plot` as a figure."""

import base64
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpubad._common.spans import pieces
from gpubad._engine.outcome import Outcome
from gpubad._report.wording import NEAR_MISS
from gpubad._spatial.geometry import flatten, is_placed
from gpubad._spatial.layout import Layout

BAD, NEAR, GOOD = "#c62828", "#ef8f00", "#8fa3b0"
#: From calm to alarming.
HEAT_COLORS = ("#ffffcc", "#fed976", "#fd8d3c", "#e31a1c", "#800026")
#: The range of the bars, on a log scale.
LEAST_BADNESS, MOST_BADNESS = 0.1, 30.0
_MOST_COLUMNS, _MOST_LABELS = 1200, 70
# criterion: (caption, limits); the first one that a result has becomes its heat map.
_HEAT_MAPS = {
    "disconnected": ("Difference from the neighbours (1 is usual)", (1.0, 10.0)),
    "deviation": ("Amplitude (size of z)", (0.0, 10.0)),
    "ransac": ("Correlation with the prediction", (1.0, 0.5)),
    "correlation": ("Best correlation with another channel", (1.0, 0.0)),
}


class Heat(NamedTuple):
    caption: str
    #: (channels, columns): 0 is calm and 1 alarming.
    levels: np.ndarray
    #: The columns' borders in seconds.
    edges: np.ndarray
    #: What the levels 0, 0.5 and 1 stand for.
    scale: list[str]


class Overview(NamedTuple):
    """Channels are counted as they are drawn, from the top."""

    names: list[str]
    badness: np.ndarray
    colors: list[str]
    labelled: list[int]
    bad: list[int]
    heat: Heat | None
    #: (channel, start, stop)
    episodes: list[tuple[int, float, float]]
    time_label: str


def overview_of(result: Outcome) -> Overview:
    rows = [r for r in range(len(result.ch_names)) if r not in result.left_out or r in result.bads]
    badness = np.clip(result.badness[rows], LEAST_BADNESS, MOST_BADNESS)
    bad, whole = [rows.index(row) for row in result.bads], [(0.0, result.n_samples / result.sfreq)]
    episodes = [
        (n, start, stop)
        for n, row in enumerate(rows)
        if result.episodes.get(row) != whole
        for start, stop in result.episodes.get(row, [])
    ]
    key = "; boxes are episodes" * bool(episodes) + "; grey is left out" * bool(result.bad_segments)
    return Overview(
        [result.ch_names[row] for row in rows],
        badness,
        [BAD if value >= 1 else NEAR if value >= NEAR_MISS else GOOD for value in badness],
        labelled_rows(len(rows), bad),
        bad,
        _heat(result, rows),
        episodes,
        f"Time (s){key}",
    )


def labelled_rows(count: int, important: Sequence[int]) -> list[int]:
    step = -(-count // _MOST_LABELS)
    routine = [row for row in range(0, count, step) if all(abs(row - i) >= step for i in important)]
    return sorted({*routine, *important})


def _heat(result: Outcome, rows: list[int]) -> Heat | None:
    name = next(
        (n for n in (*_HEAT_MAPS, *result.window_scores) if n in result.window_scores), None
    )
    if name is None:
        return None
    values, times = np.nan_to_num(result.window_scores[name][rows]), result.window_times[name]
    caption, (calm, alarming) = _HEAT_MAPS.get(name, (name, (0.0, max(float(values.max()), 1e-9))))
    values = np.clip(
        np.abs(values) if name == "deviation" else values, min(calm, alarming), max(calm, alarming)
    )
    if name == "disconnected":
        levels, middle = np.log(values / calm) / np.log(alarming / calm), (calm * alarming) ** 0.5
    else:
        levels, middle = (values - calm) / (alarming - calm), (calm + alarming) / 2
    firsts = [part.start for part in pieces(0, len(times), -(-len(times) // _MOST_COLUMNS))]
    return Heat(
        caption,
        np.maximum.reduceat(levels, firsts, axis=1),
        np.r_[times[firsts, 0], times[-1, 1]],
        [f"{value:.3g}" for value in (calm, middle, alarming)],
    )


def heat_image(heat: Heat, seconds: float) -> str:
    """A PNG as a data URL, with columns of equal duration over the whole recording."""
    from PIL import Image

    centres = (np.arange(_MOST_COLUMNS) + 0.5) * seconds / _MOST_COLUMNS
    columns = np.clip(np.searchsorted(heat.edges, centres) - 1, 0, heat.levels.shape[1] - 1)
    image = Image.fromarray(np.round(255 * heat.levels[:, columns]).astype(np.uint8, order="C"))
    anchors = np.array([list(bytes.fromhex(color[1:])) for color in HEAT_COLORS])
    steps = np.linspace(0, len(anchors) - 1, 256)
    palette = [np.interp(steps, range(len(anchors)), part) for part in anchors.T]
    image.putpalette(np.column_stack(palette).astype(np.uint8).tobytes())
    buffer = io.BytesIO()
    image.save(buffer, format="png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def time_ticks(seconds: float) -> list[float]:
    decade = 10.0 ** np.floor(np.log10(seconds / 10))
    step = next(decade * factor for factor in (1, 2, 5, 10) if seconds / (decade * factor) <= 10)
    return [round(tick, 6) for tick in np.arange(0, seconds + step / 1e3, step).tolist()]


class HeadMap(NamedTuple):
    #: (channels, 2) within the unit circle, nose up.
    xy: np.ndarray
    #: Masks.
    drawn: np.ndarray
    bad: np.ndarray
    clustered: np.ndarray


def head_map_of(layout: Layout, bads: Sequence[int], clustering: dict[str, Any]) -> HeadMap:
    rows = np.arange(len(layout.names))
    drawn = is_placed(layout.positions) & ~np.isin(rows, layout.outside)
    xy = np.full((len(rows), 2), np.nan)
    for kind in set(layout.types[drawn]):
        own = drawn & (layout.types == kind)
        xy[own] = flatten(layout.positions[own])
    xy /= max(1.0, np.nanmax(np.linalg.norm(xy, axis=1)) / 0.93)
    bad = drawn & np.isin(rows, bads)
    named = [str(name) for name in clustering["clustered_channels"]]
    return HeadMap(xy, drawn, bad, bad & np.isin(layout.names, named))
