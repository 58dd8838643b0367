"""A cohort as recordings by channels, on which an electrode that keeps failing stands out."""

from collections import Counter
from typing import Any, NamedTuple

from gpubad._spatial.derivations import site_key

# An electrode keeps failing if it is bad in this many recordings and this share of them, and that
# is this many times as often as the other electrodes.
_FEWEST, _SHARE, _STANDS_OUT = 2, 0.25, 3.0


class Column(NamedTuple):
    name: str
    bad: int
    judged: int
    keeps_failing: bool


class Line(NamedTuple):
    recording: str
    #: (column, the fault's name)
    bad: list[tuple[int, str]]
    #: The columns that this recording lacks.
    absent: list[int]


class Grid(NamedTuple):
    columns: list[Column]
    lines: list[Line]


def channel_grid(summary: list[dict[str, Any]]) -> Grid | None:
    rows = [row for row in summary if row.get("channels")]
    if not rows:
        return None
    # One site under several spellings is one electrode, unless a recording has both spellings.
    each = [
        {site_key(name) if distinct else name: (name, fault) for name, fault in own.items()}
        for own in (row["channels"] for row in rows)
        for distinct in [len(set(map(site_key, own))) == len(own)]
    ]
    names = {key: name for own in reversed(each) for key, (name, _) in own.items()}
    keys = list(dict.fromkeys(key for own in each for key in own))
    judged = Counter(key for own in each for key in own)
    bad = Counter(key for own in each for key, (_, fault) in own.items() if fault)

    def keeps_failing(key: str) -> bool:
        others = (bad.total() - bad[key]) / max(judged.total() - judged[key], 1)
        return bad[key] >= _FEWEST and bad[key] / judged[key] >= max(_SHARE, _STANDS_OUT * others)

    return Grid(
        [Column(names[key], bad[key], judged[key], keeps_failing(key)) for key in keys],
        [
            Line(
                row["recording"],
                [(n, own[key][1]) for n, key in enumerate(keys) if key in own and own[key][1]],
                [n for n, key in enumerate(keys) if key not in own],
            )
            for row, own in zip(rows, each, strict=True)
        ],
    )
