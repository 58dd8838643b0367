"""What all figures share. Those for pages avoid pyplot: they need no display and leak nothing."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

BAD, NEAR, GOOD = "#c62828", "#ef8f00", "#8fa3b0"


def new_figure(size: tuple[float, float], shown: bool) -> Any:
    if not shown:
        return Figure(size, layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def plain_text(name: str) -> str:
    """A name that matplotlib will not read as mathematics."""
    return name.replace("$", r"\$")[:24]


def label_channels(
    axis: Any, names: Sequence[str], important: Sequence[int] = (), **style: Any
) -> None:
    step = -(-len(names) // 70)
    routine = [
        row for row in range(0, len(names), step) if all(abs(row - i) >= step for i in important)
    ]
    rows = sorted({*routine, *important})
    axis.set_ticks(rows, [plain_text(names[row]) for row in rows], fontsize=7, **style)
    for row, label in zip(rows, axis.get_ticklabels(), strict=True):
        if row in important:
            label.set(color=BAD, fontweight="bold")
