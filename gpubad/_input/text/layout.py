"""Finds the parts of a text table: the lines above it, its header and its rows of numbers."""

import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubad._common.limits import MAX_CHANNELS, MAX_TEXT_BYTES
from gpubad._input.text import decoding

STATED_RATE = re.compile(
    r"(?:sampl(?:e|ing)[\s_-]*(?:rate|freq\w*)|\bsampling|\bs?freq|\bsrate|\bfs)\b"
    r"(?:\s*[(\[]hz[)\]])?[\s\"=:,;|]*(?:eeg_)?(\d+(?:[.,]\d+(?=\s*hz)|\.\d+)?)",
    re.IGNORECASE,
)
# Meant as a number, even if badly written; a bad one must be an error, not a header.
_NUMBER_LIKE = re.compile(r"[(+-]?[.,]?\d[^:/]*|nan", re.IGNORECASE)
_SNIFFED_LINES = 200


class TextLayout(NamedTuple):
    delimiter: str
    #: Comments, titles and headers.
    above: list[str]
    header: list[str] | None
    width: int
    #: (line number, text)
    rows: list[tuple[int, str]]
    #: The columns that hold numbers.
    numeric: list[int]
    #: The columns that are mostly empty, and hold no words.
    sparse: list[int]
    #: The line numbers of the rows that have cells, all of them empty.
    blank: list[int]


def read_layout(path: Path) -> TextLayout:
    numbered, blank = [], []
    for number, line in enumerate(decoding.read_text(path, MAX_TEXT_BYTES).split("\n"), start=1):
        if not decoding.is_blank(line):
            numbered.append((number, line))
        elif line.strip(" "):
            blank.append(number)
    body = [(number, line) for number, line in numbered if not decoding.is_comment(line)]
    if len(body) < 3:
        raise ValueError(
            f"{path} holds no table of samples: one row a sample, one column a channel."
        )
    delimiter = decoding.guess_delimiter([line for _, line in body[-_SNIFFED_LINES:]])
    if len(decoding.split_cells(body[-1][1], delimiter)) > MAX_CHANNELS:
        raise ValueError(
            f"{path} has more columns than the limit of {MAX_CHANNELS} channels. "
            "Transpose it to one row a sample."
        )
    first, head = _first_data_rows(path, [line for _, line in body], delimiter)
    above = [line for number, line in numbered[: 10 * _SNIFFED_LINES] if number < body[first][0]]
    width = _width(head)
    header = _find_header(path, above, delimiter, width)
    numeric = [column for column in range(width) if _is_numeric(head, column)]
    # Files that were joined repeat their header.
    rows = [(number, line) for number, line in body[first:] if line not in above[-2:]]
    width = max(width, len(header or ()))
    sparse = [c for c in range(width) if c not in numeric and _is_wordless(head, c)]
    return TextLayout(delimiter, above, header, width, rows, numeric, sparse, blank)


def _numbers_in(cells: list[str]) -> int:
    return sum(_NUMBER_LIKE.fullmatch(cell) is not None for cell in cells)


def _first_data_rows(path: Path, lines: list[str], delimiter: str) -> tuple[int, list[list[str]]]:
    """Where the rows begin, and the cells of the first that hold samples."""

    def cells_of(number: int) -> list[str]:
        return decoding.split_cells(lines[number], delimiter)

    head = range(min(len(lines), _SNIFFED_LINES))
    throughout = range(len(lines) // 2, len(lines), len(lines) // _SNIFFED_LINES + 1)
    looks = (head[len(head) // 2 :], throughout)  # the first second may be lost
    usual = max(int(np.median([_numbers_in(cells_of(own)) for own in look])) for look in looks)
    if usual == 0:
        raise ValueError(f"{path} holds no table of numbers; a row reads {cells_of(head[-1])[:4]}.")
    top = cells_of(0)[1:]
    numbering = len(top) > 1 and any(top == [str(n + k) for k in range(len(top))] for n in range(3))
    rows = (own for own in range(numbering, len(lines)) if 2 * _numbers_in(cells_of(own)) > usual)
    full = list(islice(rows, _SNIFFED_LINES))
    first = full[0]
    while first > numbering and _is_lost(cells_of(first - 1), len(cells_of(full[0]))):
        first -= 1
    return first, [cells_of(own) for own in full]


def _is_lost(cells: list[str], width: int) -> bool:
    """A row with its time or its number, and no samples."""
    return len(cells) == width and all(re.fullmatch(r"[\d.,:/+\sTZ-]*\d|", own) for own in cells)


def _width(rows: list[list[str]]) -> int:
    """The usual number of cells in a row, without empty ones at its end."""
    filled = [max((i + 1 for i, cell in enumerate(cells) if cell), default=0) for cells in rows]
    return int(np.sort(filled)[len(filled) // 2])


def _find_header(path: Path, above: list[str], delimiter: str, width: int) -> list[str] | None:
    """Of the lines as wide as the table, the last with the most distinct cells: units repeat."""
    split = [
        (line, decoding.split_cells(line.lstrip("#%/ "), delimiter)) for line in reversed(above)
    ]
    prose = [line for line, _ in split if STATED_RATE.search(line)]
    wide = [cells for line, cells in split if len(cells) >= width and line not in prose]
    best = max(wide, key=lambda cells: min(len(set(cells) - {""}), width - 1), default=[])
    if 2 * len(set(best) - {""}) > width:
        return best
    for line, cells in split:
        if (
            2 * len(cells) >= width > len(cells) > 1
            and line not in prose
            and not decoding.is_comment(line)
        ):
            raise ValueError(
                f"{path}: the header names {len(cells)} columns and the rows hold {width}. If "
                "commas are both decimal marks and separators, save it with semicolons."
            )
    return None


def _is_numeric(rows: list[list[str]], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row) and row[column]]
    return 2 * len(cells) > len(rows) and 2 * _numbers_in(cells) > len(cells)


def _is_wordless(rows: list[list[str]], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row)]
    return all(cell.lower() in decoding.MISSING or _NUMBER_LIKE.fullmatch(cell) for cell in cells)
