"""CSV, TSV and text exports of consumer headsets: one row a sample, one column a channel."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpubad._common.checks import listing
from gpubad._input.text import decoding
from gpubad._input.text.layout import STATED_RATE, TextLayout, read_layout
from gpubad._input.text.timestamps import rate_from_timestamps

_TIME = re.compile(
    r"^(original|unix|lsl|device)?[\s_]*(time|date)|timestamp|^(t|secs?|seconds|ms)\b(?![\d-])"
)
_BOOKKEEPING = re.compile(
    r"^$|^unnamed|index|^(sample|packet|package|frame|row|id|no|nr|n|idx)s?\b|counter|^epoch|"
    r"interpolated|^(cq|eq|pow|pm|mc|fe)[._]|raw_?cq|quality|^(delta|theta|alpha|beta|gamma)_|"
    r"^hsi|headband|^elements|^validation|^label|^class|^notes?$|^comment"
)
_UNIT = re.compile(r"(?<![A-Za-z])([µμumn]V)(?![A-Za-z])")


@dataclass
class Table:
    """Samples (channels, samples), with what the file says about them."""

    samples: np.ndarray
    ch_names: list[str] | None = None
    sfreq: float | None = None
    units: str | None = None
    positions: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)


def read_sample_text(path: Path, sfreq: float | None) -> Table:
    layout = read_layout(path)
    names = layout.header or [f"column {column + 1}" for column in range(layout.width)]
    times = [column for column, name in enumerate(names) if _TIME.search(name.lower())]
    columns = [
        c for c in layout.numeric if c not in times and not _BOOKKEEPING.search(names[c].lower())
    ]
    if not columns:
        raise ValueError(f"{path} has no column of numbers that could be a channel.")
    _refuse_a_total_row(path, layout)
    samples = _parse(path, layout, columns, names)
    counting = _counters(samples) & [layout.header is None or column == 0 for column in columns]
    columns = np.array(columns)[~counting].tolist()
    table = Table(samples[~counting], _distinct([names[column] for column in columns]))
    ignored = [name for column, name in enumerate(names) if name and column not in columns]
    if ignored:
        table.notes.append(f"Columns that are not channels were ignored: {listing(ignored)}.")
    preamble = "\n".join(layout.above)
    units = set(_UNIT.findall(preamble)) or ({"uV"} if "openbci" in preamble.lower() else set())
    table.units = units.pop() if len(units) == 1 else None
    stated = STATED_RATE.search(preamble)
    table.sfreq = sfreq or (float(stated[1].replace(",", ".")) if stated else None)
    for column in times:
        if table.sfreq is None:
            rows = (decoding.split_cells(line, layout.delimiter) for _, line in layout.rows[:20000])
            stamps = [cells[column] for cells in rows if column < len(cells)]
            table.sfreq = rate_from_timestamps(stamps, names[column].lower())
    return table


def _refuse_a_total_row(path: Path, layout: TextLayout) -> None:
    number, line = layout.rows[-1]
    label = decoding.split_cells(line, layout.delimiter)[0]
    if re.match(r"(grand )?total|sum|mean|average", label, re.IGNORECASE):
        raise ValueError(f"{path}, line {number}: {label!r} is not a sample. Remove that line.")


def _parse(path: Path, layout: TextLayout, columns: list[int], names: list[str]) -> np.ndarray:
    delimiter, width = layout.delimiter, layout.width
    lines = [line for _, line in layout.rows]
    separators = {line.count(delimiter) for line in lines}
    if delimiter != " " and len(separators) == 1 and separators.pop() < width:
        with suppress(ValueError):  # the slower reader below copes, or names the line
            return np.loadtxt(
                lines, delimiter=delimiter, usecols=columns, comments=None, ndmin=2
            ).T.copy()
    samples = np.empty((len(columns), len(lines)))
    marks = decoding.DecimalMarks(path)
    for sample, (number, line) in enumerate(layout.rows):
        cells = decoding.split_cells(line, delimiter)
        if len(cells) <= columns[-1] or any(cells[width:]):
            raise ValueError(
                f"{path}, line {number}: {len(cells)} cells where {width} were expected. "
                "The file may be truncated; mend or remove that line."
            )
        values = [decoding.parse_number(cells[column]) for column in columns]
        if None in values:
            column = columns[values.index(None)]
            raise ValueError(
                f"{path}, line {number}: {cells[column]!r} in column {names[column]!r} is not a "
                "number. Write it like -1234.5, with no thousands separators or units."
            )
        marks.note(number, [cells[column] for column in columns])
        samples[:, sample] = values
    marks.check()
    # Some apps write events on rows of their own, with every channel empty.
    events = np.isnan(samples).all(axis=0) & np.array(["nan" not in line.lower() for line in lines])
    return samples[:, ~events]


def _counters(samples: np.ndarray) -> np.ndarray:
    """Columns that count up, as indices and times do."""
    steps = np.diff(np.nan_to_num(samples[:, :2000], posinf=0, neginf=0), axis=1)
    usual = np.median(steps, axis=1, keepdims=True)
    even = (usual[:, 0] > 0) & (np.mean(np.abs(steps - usual) <= 0.3 * usual, axis=1) > 0.9)
    return np.asarray(even | (np.all(steps >= 0, axis=1) & (np.mean(steps > 0, axis=1) > 0.05)))


def _distinct(names: list[str]) -> list[str]:
    return [
        name if names.count(name) == 1 else f"{name} ({names[: i + 1].count(name)})"
        for i, name in enumerate(names)
    ]
