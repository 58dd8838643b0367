"""The bad channels on the head, and which of them are clustered."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Circle

from gpubad._report.charts import head_map_of
from gpubad._report.figures import new_figure, plain_text
from gpubad._spatial.layout import Layout


def plot_clustering(layout: Layout, bads: Sequence[int], clustering: dict[str, Any]) -> Any:
    xy, drawn, bad, clustered = head_map_of(layout, bads, clustering)
    figure = new_figure((10, 6.0))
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
                plain_text(layout.names[row]),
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
