"""Each channel's badness, beside a heat map of channels by time."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize

from gpubad._engine.budget import pieces
from gpubad._engine.outcome import Outcome
from gpubad._report.figures import BAD, GOOD, NEAR, label_channels, new_figure, plain_text

_MOST_COLUMNS = 1200
# criterion: (caption, limits); the first one that a result has becomes its heat map.
_HEAT_MAPS = {
    "disconnected": ("Difference from the neighbours (1 is usual)", (1.0, 10.0)),
    "deviation": ("Amplitude (size of z)", (0.0, 10.0)),
    "ransac": ("Correlation with the prediction", (1.0, 0.5)),
    "correlation": ("Best correlation with another channel", (1.0, 0.0)),
}


def plot_result(result: Outcome, *, shown: bool = True) -> Any:
    rows = [
        row
        for row in range(len(result.ch_names))
        if row not in result.left_out or row in result.bads
    ]
    figure = new_figure((10, 1.8 + 0.115 * min(max(len(rows), 14), 70)), shown)
    bars, heat = figure.subplots(1, 2, sharey=True, width_ratios=(1, 3))
    badness = np.clip(result.badness[rows], 0.1, 30)
    colors = [BAD if value >= 1 else NEAR if value >= 0.8 else GOOD for value in badness]
    bars.barh(range(len(rows)), badness, color=colors)
    bars.axvline(1, color="black", linewidth=0.8)
    bars.set(
        xscale="log",
        xlim=(0.1, 30),
        ylim=(len(rows) - 0.5, -0.5),
        title="Badness",
        xlabel="1 is the threshold",
    )
    bars.set_xticks([0.1, 1, 10], ["0.1", "1", "10"])
    label_channels(
        bars.yaxis, [result.ch_names[row] for row in rows], [rows.index(row) for row in result.bads]
    )
    _heat_map(heat, result, rows)
    return figure


def _heat_map(axes: Any, result: Outcome, rows: list[int]) -> None:
    name = next(
        (name for name in (*_HEAT_MAPS, *result.window_scores) if name in result.window_scores),
        None,
    )
    if name is None:
        axes.text(0.5, 0.5, "No criterion scored windows", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    values, times = result.window_scores[name][rows], result.window_times[name]
    caption, (calm, alarming) = _HEAT_MAPS.get(
        name, (plain_text(name), (0.0, max(float(np.nanmax(values)), 1e-9)))
    )
    values = np.abs(values) if name == "deviation" else values
    firsts = [part.start for part in pieces(0, len(times), -(-len(times) // _MOST_COLUMNS))]
    worst = (np.maximum if alarming > calm else np.minimum).reduceat(values, firsts, axis=1)
    scale = LogNorm if name == "disconnected" else Normalize
    low, high = sorted((calm, alarming))
    mesh = axes.pcolormesh(
        np.r_[times[firsts, 0], times[-1, 1]],
        np.arange(len(rows) + 1) - 0.5,
        np.clip(worst, low, high),
        norm=scale(low, high),
        cmap="YlOrRd" if alarming > calm else "YlOrRd_r",
        rasterized=True,
    )
    for start, stop in result.bad_segments:
        axes.axvspan(start, stop, color="0.75", linewidth=0)
    whole = [(0.0, result.n_samples / result.sfreq)]
    boxes = [
        [(start, n - 0.5), (stop, n - 0.5), (stop, n + 0.5), (start, n + 0.5)]
        for n, row in enumerate(rows)
        if result.episodes.get(row) != whole
        for start, stop in result.episodes.get(row, [])
    ]
    axes.add_collection(PolyCollection(boxes, facecolor="none", edgecolor="#0d47a1", linewidth=0.9))
    key = "; boxes are episodes" * bool(boxes) + "; grey is left out" * bool(result.bad_segments)
    axes.set(title=caption, xlabel=f"Time (s){key}")
    axes.figure.colorbar(mesh, ax=axes, format="%g", aspect=40).ax.yaxis.set_minor_formatter(
        "{x:g}" if scale is LogNorm else ""
    )
