"""Figures. Those for reports are made without pyplot, so they need no display and leak nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from gpubad._engine.budget import pieces
from gpubad._engine.outcome import Outcome
from gpubad._spatial.geometry import flatten, is_placed
from gpubad._spatial.layout import Layout

_BAD, _NEAR, _GOOD = "#c62828", "#ef8f00", "#8fa3b0"
_MOST_COLUMNS = 1200
# criterion: (caption, limits); the first one that a result has becomes its heat map.
_HEAT_MAPS = {
    "disconnected": ("Difference from the neighbours (1 is usual)", (1.0, 10.0)),
    "deviation": ("Amplitude (size of z)", (0.0, 10.0)),
    "ransac": ("Correlation with the prediction", (1.0, 0.5)),
    "correlation": ("Best correlation with another channel", (1.0, 0.0)),
}


def _figure(size: tuple[float, float], shown: bool) -> Any:
    if not shown:
        return Figure(size, layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def _text(name: str) -> str:
    """A name that matplotlib will not read as mathematics."""
    return name.replace("$", r"\$")[:24]


def _label_channels(
    axis: Any, names: Sequence[str], important: Sequence[int] = (), **style: Any
) -> None:
    step = -(-len(names) // 70)
    routine = [
        row for row in range(0, len(names), step) if all(abs(row - i) >= step for i in important)
    ]
    rows = sorted({*routine, *important})
    axis.set_ticks(rows, [_text(names[row]) for row in rows], fontsize=7, **style)
    for row, label in zip(rows, axis.get_ticklabels(), strict=True):
        if row in important:
            label.set(color=_BAD, fontweight="bold")


def plot_result(result: Outcome, *, shown: bool = True) -> Any:
    rows = [
        row
        for row in range(len(result.ch_names))
        if row not in result.left_out or row in result.bads
    ]
    figure = _figure((10, 1.8 + 0.115 * min(max(len(rows), 14), 70)), shown)
    bars, heat = figure.subplots(1, 2, sharey=True, width_ratios=(1, 3))
    badness = np.clip(result.badness[rows], 0.1, 30)
    colors = [_BAD if value >= 1 else _NEAR if value >= 0.8 else _GOOD for value in badness]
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
    _label_channels(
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
        name, (_text(name), (0.0, max(float(np.nanmax(values)), 1e-9)))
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
    grey = "; grey is left out" if result.bad_segments else ""
    axes.set(title=caption, xlabel=f"Time (s){grey}")
    axes.figure.colorbar(mesh, ax=axes, format="%g", aspect=40).ax.yaxis.set_minor_formatter(
        "{x:g}" if scale is LogNorm else ""
    )


def plot_clustering(
    layout: Layout, bads: Sequence[int], clustering: dict[str, Any], *, shown: bool = True
) -> Any:
    rows = np.arange(len(layout.names))
    drawn = is_placed(layout.positions) & ~np.isin(rows, layout.outside)
    xy = np.full((len(rows), 2), np.nan)
    for kind in set(layout.types[drawn]):
        own = drawn & (layout.types == kind)
        xy[own] = flatten(layout.positions[own])
    xy /= max(1.0, np.nanmax(np.linalg.norm(xy, axis=1)) / 0.93)
    bad = drawn & np.isin(rows, bads)
    clustered = bad & np.isin(
        layout.names, [str(name) for name in clustering["clustered_channels"]]
    )
    figure = _figure((10, 6.0), shown)
    left, right = figure.subplots(1, 2)
    cross = {"marker": "x", "color": "red", "s": 90, "linewidths": 2.5}
    dot = {
        "marker": "o",
        "s": 45 if drawn.sum() < 140 else 20,
        "edgecolors": "0.25",
        "linewidths": 0.5,
    }
    left.scatter(*xy[drawn & ~bad].T, color="green", label="Good", **dot)
    left.scatter(*xy[bad].T, label="Bad", **cross)
    right.scatter(*xy[drawn & ~bad].T, color="lime", label="Good", **dot)
    right.scatter(
        *xy[bad & ~clustered].T, marker="D", color="darkorange", s=65, label="Isolated bad"
    )
    right.scatter(*xy[clustered].T, label="Clustered bad", **cross)
    left.set_title(f"{bad.sum()} of {drawn.sum()} channels bad")
    right.set_title(
        f"Clustering: {clustering['severity']} ({clustering['pct_clustered']:.0f}% clustered)"
    )
    for axes in (left, right):
        axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=1.5))
        axes.plot([-0.1, 0, 0.1], [0.995, 1.12, 0.995], color="black", linewidth=1.5)
        for row in np.flatnonzero(bad):
            axes.annotate(
                _text(layout.names[row]),
                xy[row],
                (0, 7),
                textcoords="offset points",
                ha="center",
                fontsize=8,
            )
        axes.set(aspect="equal", xlim=(-1.1, 1.1), ylim=(-1.1, 1.18))
        axes.set_axis_off()
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0.02), ncols=3, frameon=False)
    return figure


def plot_pairs(matrix: np.ndarray, names: Sequence[str], metric: str) -> Any:
    figure = _figure((9, 8), True)
    axes = figure.subplots()
    style = (
        {"cmap": "RdYlBu", "vmin": -1, "vmax": 1}
        if metric == "neighbcorr"
        else {"cmap": "YlOrRd", "vmin": 0}
    )
    figure.colorbar(
        axes.imshow(matrix, interpolation="nearest", **style),
        label=f"{metric}, median over trials",
        aspect=40,
    )
    axes.set(xlabel="Neighbour", ylabel="Channel", facecolor="0.93")
    _label_channels(axes.yaxis, names)
    _label_channels(axes.xaxis, names, rotation=90)
    return figure
