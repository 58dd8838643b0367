"""What the readers other than MNE's return."""

from dataclasses import dataclass, field

import numpy as np

from gpubad._input.timeline import Timeline


@dataclass
class Table:
    """Samples (channels, samples), with what the file says about them."""

    samples: np.ndarray
    ch_names: list[str] | None = None
    sfreq: float | None = None
    units: str | None = None
    positions: np.ndarray | None = None
    ch_types: list[str] | None = None
    reference: str | None = None
    notes: list[str] = field(default_factory=list)
    #: As in a `Recording`.
    timeline: Timeline = field(default_factory=Timeline)
    stated_units: dict[int, str] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)


def distinct(names: list[str]) -> list[str]:
    return [
        name if names.count(name) == 1 else f"{name} ({names[: i + 1].count(name)})"
        for i, name in enumerate(names)
    ]
