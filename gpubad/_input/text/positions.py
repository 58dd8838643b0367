"""Files of electrode positions: tables of name, x, y, z here, and other formats through MNE."""

import math
import tempfile
from pathlib import Path
from typing import Any

from gpubad._common.errors import one_line
from gpubad._common.limits import MAX_SIDECAR_BYTES
from gpubad._input.quiet import quiet
from gpubad._input.text import decoding
from gpubad._spatial.derivations import site_key

_TABLES = (".csv", ".tsv", ".txt")
_NAME_HEADINGS = ("name", "label", "labels", "channel", "ch_name", "electrode", "site")


def read_positions(path: Path) -> Any:
    """A mapping from names to coordinates, or an MNE montage."""
    suffix = path.suffix.lower()
    if suffix == ".fif":
        return _through_mne(path, path)
    text = decoding.read_text(path, MAX_SIDECAR_BYTES)
    if suffix in _TABLES and "theta" not in text[:500].lower():
        return _read_table(path, text)
    with tempfile.TemporaryDirectory(prefix="gpubad-") as folder:
        clean = Path(folder) / f"montage{suffix}"
        lines = (line.rstrip() for line in text.split("\n") if line.strip())
        clean.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        return _through_mne(clean, path)


def _through_mne(path: Path, shown: Path) -> Any:
    import mne

    reader = (
        mne.channels.read_dig_fif if path.suffix == ".fif" else mne.channels.read_custom_montage
    )
    try:
        with quiet():
            return reader(path)
    except Exception as error:
        raise ValueError(
            f"Cannot read positions from {shown} ({one_line(error)}). "
            "A CSV table with the columns name, x, y, z always works."
        ) from error


def _read_table(path: Path, text: str) -> dict[str, tuple[float, ...]]:
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if not decoding.is_blank(line) and not decoding.is_comment(line)
    ]
    if not lines:
        raise ValueError(f"{path} holds no positions. It needs the columns name, x, y, z.")
    delimiter = decoding.guess_delimiter([line for _, line in lines])
    rows = [(number, decoding.split_cells(line, delimiter)) for number, line in lines]
    first, columns = _find_columns(path, rows)
    sites: dict[str, tuple[float, ...]] = {}
    for number, cells in rows[first:]:
        if first and cells == rows[first - 1][1]:
            continue
        if len(cells) <= max(columns) or any(cells[len(rows[max(first - 1, 0)][1]) :]):
            raise ValueError(f"{path}, line {number}: expected a name, x, y and z; got {cells}.")
        name, *coordinates = (cells[column] for column in columns)
        position = tuple(_coordinate(path, number, cell) for cell in coordinates)
        if name in sites and sites[name] != position and not math.isnan(position[0]):
            raise ValueError(f"{path}, line {number}: {name!r} has two positions. Remove one.")
        sites[name] = position
    return sites


def _find_columns(path: Path, rows: list[tuple[int, list[str]]]) -> tuple[int, list[int]]:
    """The first row of data, and the columns of the name, x, y and z."""
    for index, (_, cells) in enumerate(rows[:20]):
        keys = [site_key(cell) for cell in cells]
        if {"x", "y", "z"} <= set(keys):
            axes = [keys.index(axis) for axis in "xyz"]
            named = [keys.index(heading) for heading in _NAME_HEADINGS if heading in keys]
            others = named or [column for column in range(len(keys)) if column not in axes]
            if others:
                return index + 1, [others[0], *axes]
    cells = rows[0][1]
    if len(cells) == 4 and all(decoding.parse_number(cell) is not None for cell in cells[1:]):
        return 0, [0, 1, 2, 3]
    raise ValueError(f"{path} needs a header row with the columns name, x, y, z.")


def _coordinate(path: Path, number: int, cell: str) -> float:
    value = decoding.parse_number(cell)
    if value is None:
        raise ValueError(f"{path}, line {number}: {cell!r} is not a number. Write it like -0.0294.")
    return value
