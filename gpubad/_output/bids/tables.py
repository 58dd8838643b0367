"""BIDS tables, with each cell's text as it is."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpubad._common.limits import MAX_TEXT_BYTES
from gpubad._input.text import decoding
from gpubad._output.wording import without_controls

NONE = "n/a"
Row = dict[str, str]


def read_table(path: Path) -> tuple[list[str], list[Row]]:
    lines = decoding.read_text(path, MAX_TEXT_BYTES).split("\n")
    columns, *rows = [line.split("\t") for line in lines if line.strip()] or [[]]
    return columns, [dict(zip(columns, cells, strict=False)) for cells in rows]


def table_text(columns: Sequence[str], rows: Iterable[Mapping[str, str]]) -> bytes:
    cells = ([without_controls(row.get(column) or NONE) for column in columns] for row in rows)
    return "".join("\t".join(line) + "\n" for line in (columns, *cells)).encode()


def json_text(content: Mapping[str, Any]) -> bytes:
    return (json.dumps(content, indent=1) + "\n").encode()
