"""BIDS sidecars: read types, status and positions; write status back on request."""

import csv
import io
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.checks import listing, suggest
from gpubad._common.errors import warn
from gpubad._common.limits import MAX_SIDECAR_BYTES
from gpubad._common.writing import write_whole
from gpubad._input.bids_layout import electrode_tables, root_of, sidecar_of, stated, suffix_of
from gpubad._input.positions import NothingPlaced, no_positions, resolve_positions
from gpubad._input.quiet import quiet
from gpubad._input.text import decoding
from gpubad._spatial.geometry import is_placed

_OUR_REMARK = "gpubad: "
#: How the reason begins for a channel that a person has marked.
BY_HAND = "marked as bad"
_OTHER_TYPES = (
    "ACCEL ADC ANGACCEL AUDIO DAC EYEGAZE FITERR GSR GYRO HLU JNTANG LATENCY MAGN MISC ORNT "
    "OTHER PD POS PPG PUPIL REF RESP SYSCLOCK TEMP VEL"
)
_TYPES = (
    {kind: kind.lower() for kind in ("EEG", "SEEG", "ECOG", "DBS", "EOG", "ECG", "EMG")}
    | {"HEOG": "eog", "VEOG": "eog", "TRIG": "stim"}
    | dict.fromkeys(_OTHER_TYPES.split(), "misc")
)


@dataclass
class ChannelTable:
    """A channels.tsv, held so that it can be written back with only some cells changed."""

    path: Path
    encoding: str
    delimiter: str
    #: Every line with its own ending.
    lines: list[str]
    header_line: int
    columns: list[str]
    #: Channel name to line.
    rows: dict[str, int]

    @classmethod
    def read(cls, path: Path) -> "ChannelTable":
        text, encoding = decoding.read_as_stored(path, MAX_SIDECAR_BYTES)
        lines = list(io.StringIO(text, newline=""))
        for number, line in enumerate(lines):
            for delimiter in "\t;,":
                columns = [cell.lower() for cell in _cells(line, delimiter)]
                if "name" in columns and "type" in columns:
                    table = cls(path, encoding, delimiter, lines, number, columns, {})
                    table._index_rows()
                    return table
        raise ValueError(f"{path} needs a tab-separated header with the columns name and type.")

    def _index_rows(self) -> None:
        for number in range(self.header_line + 1, len(self.lines)):
            line = self.lines[number].rstrip("\r\n\x1a\0")
            if decoding.is_blank(line) or decoding.is_comment(line):
                continue
            if any(_cells(line, self.delimiter)[len(self.columns) :]):
                raise ValueError(f"{self.path}, line {number + 1}: more cells than the header has.")
            name = self.cell(number, "name")
            if name in self.rows:
                raise ValueError(f"{self.path}, line {number + 1}: {name!r} is listed twice.")
            self.rows[name] = number

    def cell(self, line: int, column: str) -> str:
        cells = dict(zip(self.columns, _cells(self.lines[line], self.delimiter), strict=False))
        return cells.get(column, "")

    def require(self, names: list[str]) -> None:
        missing = [name for name in names if name not in self.rows]
        if missing:
            raise ValueError(
                f"{self.path} has no row for {listing(missing)}. Make the names agree."
            )

    def channel_type(self, name: str) -> str | None:
        """MNE's name for the stated type; None where the recording itself knows better."""
        kind = self.cell(self.rows[name], "type").upper()
        if kind.startswith(("MEG", "NIRS")) or kind == "N/A":
            return None
        if kind not in _TYPES:
            raise ValueError(
                f"{self.path}, line {self.rows[name] + 1}: {kind!r} is not a BIDS channel type."
                f"{suggest(kind, _TYPES)}"
            )
        return _TYPES[kind]

    def is_bad(self, name: str) -> bool:
        status = self.cell(self.rows[name], "status").lower()
        if status not in ("good", "bad", *decoding.MISSING):
            raise ValueError(
                f"{self.path}, line {self.rows[name] + 1}: status must be good, bad or n/a, "
                f"got {status!r}."
            )
        return status == "bad"

    def is_good(self, name: str) -> bool:
        return name in self.rows and self.cell(self.rows[name], "status").lower() == "good"

    def was_found_bad(self, name: str) -> bool:
        """By gpubad, and not by a person."""
        ours = self.cell(self.rows[name], "status_description").rpartition(" / ")[2]
        return self.is_bad(name) and ours.startswith(_OUR_REMARK) and BY_HAND not in ours

    def set_cells(self, line: int, values: Mapping[str, str]) -> None:
        """Replace some cells of a line, and leave the others' text exactly as it is."""
        text = self.lines[line].rstrip("\r\n")
        cells = re.split(f'{self.delimiter}(?=(?:[^"]*"[^"]*")*[^"]*$)', text)
        if len(cells) != len(_cells(text, self.delimiter)):
            cells = text.split(self.delimiter)
        for column, value in values.items():
            index = self.columns.index(column)
            cells += ["n/a"] * (index + 1 - len(cells))
            cells[index] = re.sub(f'[\t\r\n"{self.delimiter}]', " ", value)
        self.lines[line] = self.delimiter.join(cells) + self.lines[line][len(text) :]

    def add_column(self, column: str) -> None:
        if column not in self.columns:
            self.columns.append(column)
            self.set_cells(self.header_line, {column: column})
            for line in self.rows.values():
                self.set_cells(line, {column: "n/a"})


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\r\n\x1a\0").replace("\ufeff", "").replace("\u200b", "")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]


def apply_channels(inst: Any, path: Path) -> None:
    """Give a freshly opened recording the types and status that its dataset states."""
    if channels := sidecar_of(path, "channels.tsv"):
        _apply_channels(inst, ChannelTable.read(channels))
    elif root_of(path):
        warn(f"{path} has no channels.tsv, so the types and status in the file itself are used.")


def stated_positions(path: Path, names: list[str]) -> np.ndarray:
    """From the table that places the most channels, where there is one for each of many spaces."""
    found = [no_positions(len(names))]
    for table in electrode_tables(path):
        # It may be all n/a, or list the electrodes behind bipolar channels.
        with suppress(NothingPlaced):
            found.append(resolve_positions(table, names, len(names)))
    return max(found, key=lambda positions: is_placed(positions).sum())


def stated_reference(path: Path) -> str | None:
    """The sidecar's free text, if it is one name, perhaps after "placed on" or the like."""
    described = stated(path, f"{suffix_of(path)}.json") if suffix_of(path) != "meg" else {}
    words = str(described.get("EEGReference") or described.get("iEEGReference") or "")
    filler = r"\b(single|electrode|placed|located|referenced?|online|channel|on|at|to|the)\b"
    name = re.sub(filler, "", words, flags=re.IGNORECASE).strip(" .:")
    return name or None


def _apply_channels(inst: Any, table: ChannelTable) -> None:
    own = dict(zip(inst.ch_names, inst.get_channel_types(), strict=True))
    table.require([name for name, kind in own.items() if kind != "stim"])
    listed = [name for name in own if name in table.rows]
    types = {name: table.channel_type(name) or own[name] for name in listed}
    with quiet():  # MNE remarks on every unit that changes with a type
        inst.set_channel_types({n: kind for n, kind in types.items() if kind != own[n]})
    marked = [name for name in listed if table.is_bad(name)]
    undecided = [name for name in inst.info["bads"] if not table.is_good(name)]
    inst.info["bads"] = list(dict.fromkeys(undecided + marked))


def linked_tables(root: Path) -> set[Path]:
    """The files that a dataset's channels.tsv links lead to."""
    folders = ("", "sub-*/", "sub-*/*/", "sub-*/*/*/")
    tables = (file for folder in folders for file in root.glob(f"{folder}*channels.tsv"))
    return {table.resolve() for table in tables if table.is_symlink()}


def own_table(path: Path, linked: Callable[[Path], set[Path]] = linked_tables) -> Path:
    """The recording's channels.tsv, if a change to it concerns no other. One that is itself a
    link will be replaced by a file."""
    channels, root = sidecar_of(path, "channels.tsv"), root_of(path)
    if channels is None or root is None:
        raise ValueError(
            f"{path} is not in a BIDS dataset with a channels.tsv, so none can be written."
        )
    inherited = channels.name != re.sub(r"(_split-\d+)?_[a-z]+\..*$", "_channels.tsv", path.name)
    if inherited or (not channels.is_symlink() and channels.resolve() in linked(root)):
        raise ValueError(
            f"{channels} may be shared with other recordings, so it was not changed. "
            "Give each a channels.tsv of its own."
        )
    return channels


def with_remark(earlier: str, ours: str) -> str:
    """A status_description that keeps what a person wrote."""
    return ("" if earlier.lower() in decoding.MISSING else f"{earlier} / ") + _OUR_REMARK + ours


def write_status(
    channels: Path, good: list[str], bad: Mapping[str, str], inherited: Collection[str]
) -> Path:
    """Record verdicts in a channels.tsv. A channel already bad stays as it is, and so does a good
    one that is only `inherited` from the data file's own list."""
    table = ChannelTable.read(channels)
    table.require([*good, *bad])
    table.add_column("status")
    table.add_column("status_description")
    for name in (*good, *bad):
        line = table.rows[name]
        if name in inherited and table.is_good(name):
            continue
        if name in bad and not table.is_bad(name):
            remark = with_remark(table.cell(line, "status_description"), bad[name])
            table.set_cells(line, {"status": "bad", "status_description": remark})
        elif table.cell(line, "status").lower() in decoding.MISSING:
            table.set_cells(line, {"status": "good"})
    write_whole(channels, "".join(table.lines).encode(table.encoding, errors="replace"))
    return channels
