"""CSV, TSV and text exports of consumer headsets: one row a sample, one column a channel."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.limits import MAX_CHANNELS, MAX_TEXT_BYTES
from gpubad._input import decoding
from gpubad._input.timestamps import rate_from_timestamps

_RATE = re.compile(
    r"(?:sampl(?:e|ing)[\s_-]*(?:rate|freq\w*)|\bsampling|\bs?freq|\bsrate|\bfs)\b"
    r"(?:\s*[(\[]hz[)\]])?[\s\"=:,;|]*(?:eeg_)?(\d+(?:[.,]\d+(?=\s*hz)|\.\d+)?)",
    re.IGNORECASE,
)
_TIME = re.compile(
    r"^(original|unix|lsl|device)?[\s_]*(time|date)|timestamp|^(t|secs?|seconds|ms)\b(?![\d-])"
)
_BOOKKEEPING = re.compile(
    r"^$|^unnamed|index|^(sample|packet|package|frame|row|id|no|nr|n|idx)s?\b|counter|^epoch|"
    r"interpolated|^(cq|eq|pow|pm|mc|fe)[._]|raw_?cq|quality|^(delta|theta|alpha|beta|gamma)_|"
    r"^hsi|headband|^elements|^validation|^label|^class|^notes?$|^comment"
)
_UNIT = re.compile(r"[(\[_ ]([µμumn]?V)[)\]]?$")
_SNIFFED_LINES = 200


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
    text = decoding.read_text(path, MAX_TEXT_BYTES)
    numbered = [
        (n, line) for n, line in enumerate(text.split("\n"), 1) if not decoding.is_blank(line)
    ]
    del text
    body = [(n, line) for n, line in numbered if not decoding.is_comment(line)]
    if len(body) < 3:
        raise ValueError(
            f"{path} holds no table of samples: one row a sample, one column a channel."
        )
    delimiter = decoding.guess_delimiter([line for _, line in body[-_SNIFFED_LINES:]])
    head = [decoding.split_cells(line, delimiter) for _, line in body[:_SNIFFED_LINES]]
    first = _first_data_row(path, head)
    above = [line for n, line in numbered[: 10 * _SNIFFED_LINES] if n < body[first][0]]
    width = _width(head[first:])
    if width > MAX_CHANNELS:
        raise ValueError(
            f"{path} has {width} columns, and the limit is {MAX_CHANNELS} channels. "
            "Transpose it to one row a sample."
        )
    header, units = _find_header(path, above, delimiter, width)
    rows = [(n, line) for n, line in body[first:] if line not in above[-2:]]
    names = header or [f"column {column + 1}" for column in range(width)]
    keys = [name.lower() for name in names]
    times = [column for column, key in enumerate(keys) if _TIME.search(key)]
    columns = [
        column
        for column, key in enumerate(keys)
        if column not in times
        and not _BOOKKEEPING.search(key)
        and _is_numeric(head[first:], column)
    ]
    ignored = [names[c] for c in range(len(names)) if c not in columns and names[c]]
    if not columns:
        raise ValueError(f"{path} has no column of numbers that could be a channel.")
    samples = _parse(path, rows, delimiter, columns, len(names), names)
    counting = _counters(samples) if header is None else np.zeros(len(columns), bool)
    ignored += [names[column] for column in np.array(columns)[counting]]
    table = Table(samples[~counting], _distinct([names[c] for c in np.array(columns)[~counting]]))
    if ignored:
        table.notes.append(f"Columns that are not channels were ignored: {listing(ignored)}.")
    table.units = units or ("uV" if any("openbci" in line.lower() for line in above) else None)
    stated = _RATE.search("\n".join(above))
    table.sfreq = sfreq or (float(stated[1].replace(",", ".")) if stated else None)
    for column in times if table.sfreq is None else []:
        stamps = [decoding.split_cells(line, delimiter)[column] for _, line in rows[:20000]]
        table.sfreq = table.sfreq or rate_from_timestamps(stamps, keys[column])
    return table


def _numbers_in(cells: list[str]) -> int:
    return sum(
        cell.lower() not in decoding.MISSING and decoding.parse_number(cell) is not None
        for cell in cells
    )


def _first_data_row(path: Path, head: list[list[str]]) -> int:
    usual = int(np.median([_numbers_in(cells) for cells in head[len(head) // 2 :]]))
    if usual == 0:
        raise ValueError(
            f"{path} holds no table of plain numbers, such as {head[-1][:4]}. Write them like "
            "-1234.5, with no thousands separators or units."
        )
    words = min(sum(decoding.parse_number(cell) is None for cell in cells) for cells in head[-3:])
    for index, cells in enumerate(head):
        strange = sum(decoding.parse_number(cell) is None for cell in cells)
        count_up = [str(k) for k in range(len(cells) + 1)]
        numbering = (
            index == 0
            and len(cells) > 2
            and cells[1:] in (count_up[1:-1], count_up[2:], count_up[:-2])
        )
        if 2 * _numbers_in(cells) > usual and strange <= words + usual // 4 and not numbering:
            return index
    return len(head) - 1


def _width(rows: list[list[str]]) -> int:
    """The usual number of cells in a row, without empty ones at its end."""
    filled = [max((i + 1 for i, cell in enumerate(cells) if cell), default=0) for cells in rows]
    return int(np.sort(filled)[len(filled) // 2])


def _find_header(
    path: Path, above: list[str], delimiter: str, width: int
) -> tuple[list[str] | None, str | None]:
    """The last line above the data that names every column, and the unit that it states."""
    units = None
    for line in reversed(above):
        cells = decoding.split_cells(line.lstrip("#%/ "), delimiter)
        filled = [cell for cell in cells if cell]
        stated = {match[1] for cell in cells if (match := _UNIT.search(f" {cell}"))}
        units = units or (stated.pop() if len(stated) == 1 else None)
        only_units = 2 * sum(
            bool(_UNIT.fullmatch(f" {cell.strip('([')}")) for cell in filled
        ) > len(filled)
        if len(cells) >= width and 2 * len(filled) > width and not only_units:
            return cells, units
        if (
            not decoding.is_comment(line)
            and 2 * len(filled) >= width > len(cells) > 1
            and not _RATE.search(line)
        ):
            raise ValueError(
                f"{path}: the header names {len(cells)} columns and the rows hold {width}. If "
                "commas are both decimal marks and separators, save it with semicolons."
            )
    return None, units


def _is_numeric(rows: list[list[str]], column: int) -> bool:
    """Whether a column is meant to hold numbers, so that text in it is an error."""
    cells = [row[column] for row in rows if column < len(row) and row[column]]
    numeric = sum(
        re.match(r"[^A-Za-z:]*\d[^:]*$|nan$", cell, re.IGNORECASE) is not None for cell in cells
    )
    return 2 * len(cells) > len(rows) and 2 * numeric > len(cells)


def _parse(
    path: Path,
    rows: list[tuple[int, str]],
    delimiter: str,
    columns: list[int],
    width: int,
    names: list[str],
) -> np.ndarray:
    lines = [line for _, line in rows]
    if (
        delimiter != " "
        and len({line.count(delimiter) for line in lines}) == 1
        and lines[0].count(delimiter) < width
    ):
        try:
            return np.loadtxt(
                lines, delimiter=delimiter, usecols=columns, comments=None, ndmin=2
            ).T.copy()
        except ValueError:
            pass  # the slower reader below copes, or names the line
    samples = np.empty((len(columns), len(rows)))
    marks = decoding.DecimalMarks(path)
    for sample, (number, line) in enumerate(rows):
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
    """Unnamed columns that count up in even steps: indices and times."""
    steps = np.diff(samples[:, :2000], axis=1)
    usual = np.median(steps, axis=1, keepdims=True)
    even = (usual[:, 0] > 0) & (np.mean(np.abs(steps - usual) <= 0.3 * usual, axis=1) > 0.9)
    return np.asarray(even | (np.all(steps >= 0, axis=1) & (np.mean(steps > 0, axis=1) > 0.05)))


def _distinct(names: list[str]) -> list[str]:
    return [
        name if names.count(name) == 1 else f"{name} ({names[: i + 1].count(name)})"
        for i, name in enumerate(names)
    ]
