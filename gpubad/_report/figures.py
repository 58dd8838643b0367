"""What the matplotlib figures share."""

from collections.abc import Sequence
from typing import Any

from gpubad._report.charts import BAD, labelled_rows


def new_figure(size: tuple[float, float]) -> Any:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def plain_text(name: str, most: int = 24) -> str:
    """A name that matplotlib will not read as mathematics."""
    return name.replace("$", r"\$")[:most]


def label_channels(
    axis: Any, names: Sequence[str], important: Sequence[int] = (), **style: Any
) -> None:
    rows = labelled_rows(len(names), important)
    axis.set_ticks(rows, [plain_text(names[row]) for row in rows], fontsize=7, **style)
    for row, label in zip(rows, axis.get_ticklabels(), strict=True):
        if row in important:
            label.set(color=BAD, fontweight="bold")
