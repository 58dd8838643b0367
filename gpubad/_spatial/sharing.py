"""Which channels with the same fault fail together, and what they have in common."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpubad._backend import backend_of
from gpubad._numerics.correlation import connected_groups
from gpubad._spatial.neighbors import nearest_sensors, to_adjacency

# Two channels with one fault are often chance, unless the cap has only this many.
_FEWEST, _SMALL_CAP = 3, 8
_NEIGHBORS = 4
# A run of inputs may hold this share of channels that pass, or that got another name.
_GAPS = 0.25


class Sharing(NamedTuple):
    members: list[int]
    advice: str


def failing_together(
    faulty: np.ndarray, positions: np.ndarray, names: Sequence[str], on_scalp: bool
) -> Iterator[Sharing]:
    """The groups among the channels in the mask `faulty`: next in order, or side by side."""
    fewest = _FEWEST if len(names) > _SMALL_CAP else 2
    if faulty.sum() < fewest:
        return
    rows = np.arange(len(names))
    near = to_adjacency(nearest_sensors(positions, _NEIGHBORS))
    links = (near | near.T | (np.abs(rows - rows[:, None]) == 1)) & faulty & faulty[:, None]
    labels = connected_groups(backend_of(links), links)
    for label in np.unique(labels[faulty]):
        members = rows[labels == label]
        if len(members) < fewest:
            continue
        if len(members) >= (1 - _GAPS) * (np.ptp(members) + 1):
            span = f"{names[members[0]]} to {names[members[-1]]}"
            advice = f"one of {len(members)} inputs in a row ({span}): check their connector"
        elif not on_scalp:
            advice = f"one of {len(members)} sensors side by side: check their cable or connector"
        else:
            advice = (
                f"one of {len(members)} electrodes side by side: check how the cap sits there, "
                "and their cable or connector"
            )
        yield Sharing(members.tolist(), advice)
