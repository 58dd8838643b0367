"""A figure of each channel's badness, beside a heat map of channels by time."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap

from gpubad._engine.outcome import Outcome
from gpubad._report.charts import HEAT_COLORS, LEAST_BADNESS, MOST_BADNESS, Overview, overview_of
from gpubad._report.figures import label_channels, new_figure, plain_text


def plot_result(result: Outcome) -> Any:
    chart = overview_of(result)
    count = len(chart.names)
    figure = new_figure((10, 1.8 + 0.115 * min(max(count, 14), 70)))
    bars, heat = figure.subplots(1, 2, sharey=True, width_ratios=(1, 3))
    bars.barh(range(count), chart.badness, color=chart.colors)
    bars.axvline(1, color="black", linewidth=0.8)
    bars.set(
        xscale="log",
        xlim=(LEAST_BADNESS, MOST_BADNESS),
        ylim=(count - 0.5, -0.5),
        title="Badness",
        xlabel="1 is the threshold",
    )
    bars.set_xticks([0.1, 1, 10], ["0.1", "1", "10"])
    label_channels(bars.yaxis, chart.names, chart.bad)
    _heat_map(heat, chart, result.bad_segments)
    return figure


def _heat_map(axes: Any, chart: Overview, segments: list[tuple[float, float]]) -> None:
    if chart.heat is None:
        axes.text(0.5, 0.5, "No criterion scored windows", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    mesh = axes.pcolormesh(
        chart.heat.edges,
        np.arange(len(chart.names) + 1) - 0.5,
        chart.heat.levels,
        vmin=0,
        vmax=1,
        cmap=LinearSegmentedColormap.from_list("heat", HEAT_COLORS),
        rasterized=True,
    )
    for start, stop in segments:
        axes.axvspan(start, stop, color="0.75", linewidth=0)
    boxes = [
        [(start, n - 0.5), (stop, n - 0.5), (stop, n + 0.5), (start, n + 0.5)]
        for n, start, stop in chart.episodes
    ]
    axes.add_collection(PolyCollection(boxes, facecolor="none", edgecolor="#0d47a1", linewidth=0.9))
    axes.set(title=plain_text(chart.heat.caption, most=60), xlabel=chart.time_label)
    axes.figure.colorbar(mesh, ax=axes, aspect=40).set_ticks([0, 0.5, 1], labels=chart.heat.scale)
