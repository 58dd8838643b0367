"""The figure of a metric between neighbours."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpubad._report.figures import label_channels, new_figure


def plot_pairs(matrix: np.ndarray, names: Sequence[str], metric: str) -> Any:
    figure = new_figure((9, 8))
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
    label_channels(axes.yaxis, names)
    label_channels(axes.xaxis, names, rotation=90)
    return figure
