"""What the page and the terminal both show: one line for the cap, and what to fix first."""

import re
from typing import Any, NamedTuple

import numpy as np

from gpubad._common.checks import listing
from gpubad._detect.result import Result
from gpubad._engine.recording import Recording
from gpubad._live.feeds import Notice
from gpubad._spatial.geometry import distances, flatten, is_placed

# After faults that several electrodes share, these come first: no signal, then a bad contact.
_URGENT = ("nan", "flat", "dead", "dropout", "disconnected", "clipped", "mains", "hiss")
# Fewer electrodes than this, as on a headband, do not tell where the head is. In MNE's frame its
# centre is here, with the scalp between these distances, in metres.
_SHOW_A_SPHERE, _CENTRE, _SCALP = 12, np.array([0, 0.015, 0.04]), (0.05, 0.14)
# The end of a reason that is about the reference, and means nothing at the cap.
_IF_REFERENCE = re.compile(r"[;,] (if this is|or) the (recording )?reference\b.*reference=\)?$")
_WARMING_UP = Notice("Listening", "The first verdict takes a few seconds.")


class Fix(NamedTuple):
    rows: list[int]
    names: str
    what: str
    how: str


class Board(NamedTuple):
    source: str
    #: "good", "bad" or "unknown"
    tone: str
    headline: str
    advice: str = ""
    #: By row, the names and the states of the electrodes.
    names: dict[int, str] = {}  # noqa: RUF012
    states: dict[int, str] = {}  # noqa: RUF012
    fixes: list[Fix] = []  # noqa: RUF012
    left_out: str = ""


def board_of(
    source: str, channels: Recording | None, result: Result | None, trouble: Notice | None
) -> Board:
    """Nothing is called good unless a fresh and reliable result says so."""
    if trouble is None and result is not None and result.unreliable:
        headline, *advice = re.split(r"[.:,] ", result.unreliable[0], maxsplit=1)
        doubt = Notice(headline, " ".join(own[:1].upper() + own[1:] for own in advice))
    else:
        doubt = trouble or _WARMING_UP
    if channels is None:
        return Board(source, "unknown", *doubt)
    names = {row: channels.ch_names[row] for row in electrodes(channels)}
    others = listing(channels.ch_names[row] for row in channels.left_out)
    if trouble is not None or result is None:
        return Board(source, "unknown", *doubt, names, dict.fromkeys(names, "unknown"), [], others)
    usual = "unknown" if result.unreliable else "good"
    states = {row: "bad" if row in result.bads else usual for row in names}
    bad = [row for row in names if states[row] == "bad"]
    if result.unreliable:
        line = "unknown", *doubt
    elif bad:
        verb = "needs" if len(bad) == 1 else "need"
        line = "bad", f"{len(bad)} of {len(names)} electrodes {verb} attention", ""
    else:
        line = "good", f"All {len(names)} electrodes are good", ""
    return Board(source, *line, names, states, _fixes(result, bad), others)


def electrodes(channels: Recording) -> list[int]:
    return [row for row in range(len(channels.ch_names)) if row not in channels.left_out]


def _fixes(result: Result, bad: list[int]) -> list[Fix]:
    """In an order that does not move with the scores, so that nobody chases a jumping list."""
    faults = {row: name for name, rows in result.by_criterion.items() for row in rows}
    left, together = set(bad), []
    for group in sorted((own for each in result.groups.values() for own in each), key=len)[::-1]:
        if len(members := sorted(left.intersection(group))) > 1:
            together.append(members)
            left -= set(members)

    def urgency(rows: list[int]) -> tuple[Any, ...]:
        fault = faults[rows[0]]
        return fault == "manual", -len(rows), (*_URGENT, fault).index(fault), rows

    ranked = sorted([*together, *([row] for row in left)], key=urgency)
    return [_fix(result, rows) for rows in ranked]


def _fix(result: Result, rows: list[int]) -> Fix:
    reasons = result.reasons[rows[0]]
    reason, hinted = _IF_REFERENCE.subn("", reasons[0])
    what, _, how = reason.rpartition(": ") if ": " in reason else (reason, "", "")
    what += " (if it is the reference, pass --reference)" * hinted
    if len(rows) > 1 and len(reasons) > 1:
        how = reasons[-1].rpartition(": ")[2]
    return Fix(rows, listing(result.ch_names[row] for row in rows), what, how)


def places_on_head(channels: Recording) -> dict[int, list[float]]:
    """Seen from above, nose up, within the unit circle. Empty where one head cannot show them."""
    rows = np.array([row for row in electrodes(channels) if is_placed(channels.positions[row])])
    if 2 * len(rows) <= len(electrodes(channels)) or len(set(channels.layout().kinds[rows])) > 1:
        return {}
    places = channels.positions[rows]
    away = np.linalg.norm(places - _CENTRE, axis=1)
    on_a_band = len(rows) < _SHOW_A_SPHERE and _SCALP[0] < away.min() <= away.max() < _SCALP[1]
    xy = flatten(places, _CENTRE if on_a_band else None)
    xy /= max(1.0, np.linalg.norm(xy, axis=1).max())
    return dict(zip(rows.tolist(), xy.round(4).tolist(), strict=True))


def neighbor_of(channels: Recording, states: dict[int, str], row: int) -> int | None:
    """The nearest that is not bad: on the head, or else in the grid."""
    apart = np.nan_to_num(distances(channels.positions)[row], nan=np.inf)
    types = channels.ch_types
    others = [own for own in states if own != row and types[own] == types[row]]
    return min(
        others, key=lambda own: (states[own] == "bad", apart[own], abs(own - row)), default=None
    )
