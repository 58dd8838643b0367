"""CSV, TSV and text exports of consumer headsets: one row a sample, one column a channel."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from gpubad._common.checks import listing
from gpubad._input.names import auxiliary_kinds
from gpubad._input.table import Table, distinct
from gpubad._input.text import decoding
from gpubad._input.text.layout import STATED_RATE, TextLayout, read_layout
from gpubad._input.text.lost import put_in_time
from gpubad._input.text.neuroelectrics import easy_header
from gpubad._spatial.derivations import is_site, numbered, site_key

_TIME = re.compile(
    r"^(original|unix|lsl|device)?[\s_]*(time|date)|timestamp|^(t|secs?|seconds|ms)\b(?![\d-])"
)
_BOOKKEEPING = re.compile(
    r"^$|^unnamed|index|^(sample|packet|package|frame|row|id|no|nr|n|idx)s?\b|counter|^epoch|"
    r"interpolated|^(cq|eq|pow|pm|mc|fe)[._]|raw_?cq|quality|^(delta|theta|alpha|beta|gamma)_|"
    r"^hsi|headband|^elements|^validation|^label|^class|^notes?$|^comment"
)
_COUNTER = re.compile(r"^$|^unnamed|index|counter|^(sample|row|n|idx)$")
_REFERENCE = re.compile(
    r"\bref(?:erence)?(?:[ _](?:location|electrode|channel|site))?"
    r"\s*[:=][\s\",;|]*(\w+)[\s\",;|]*$",
    re.IGNORECASE | re.MULTILINE,
)
# How numbers are written is learnt from this many lines; any other that disagrees is an error.
_SAMPLED_LINES = 500
_UNIT = re.compile(r"(?<![A-Za-z])([µμumn]V)(?![A-Za-z])")


def read_sample_text(path: Path, sfreq: float | None) -> Table:
    layout = read_layout(path)
    if layout.header is None and path.suffix.lower() == ".easy":
        first_row = decoding.split_cells(layout.rows[0][1], layout.delimiter)
        header, lines = easy_header(path, first_row)
        layout = layout._replace(header=header, above=[*layout.above, *lines])
    names = layout.header or [f"column {column + 1}" for column in range(layout.width)]
    times = [column for column, name in enumerate(names) if _TIME.search(name.lower())]
    columns = [
        c
        for c in _with_empty_channels(layout, names)
        if c not in times and not _BOOKKEEPING.search(names[c].lower())
    ]
    if not columns:
        raise ValueError(f"{path} has no column of numbers that could be a channel.")
    _refuse_a_total_row(path, layout)
    samples = _parse(path, layout, columns, names)
    counting = _counters(samples[:, ~np.isnan(samples).all(axis=0)]) & [
        layout.header is None or (column == 0 and not is_site(site_key(names[0])))
        for column in columns
    ]
    counters = [c for c, name in enumerate(names) if _COUNTER.search(name.lower())]
    counters += np.array(columns)[counting].tolist()
    columns = np.array(columns)[~counting].tolist()
    table = Table(samples[~counting], distinct([names[column] for column in columns]))
    ignored = [name for column, name in enumerate(names) if name and column not in columns]
    if ignored:
        table.notes.append(f"Columns that are not channels were ignored: {listing(ignored)}.")
        table.unread.append(f"The columns that are not channels: {listing(ignored)}.")
    preamble = "\n".join(layout.above)
    units = set(_UNIT.findall(_about_electrodes(preamble, names))) or (
        {"uV"} if "openbci" in preamble.lower() else set()
    )
    table.units = units.pop() if len(units) == 1 else None
    reference = _REFERENCE.search(preamble)
    table.reference = reference[1] if reference else None
    stated = STATED_RATE.search(preamble)
    table.sfreq = sfreq or (float(stated[1].replace(",", ".")) if stated else None)
    put_in_time(table, layout, {column: names[column].lower() for column in times}, counters)
    return table


def _about_electrodes(preamble: str, names: list[str]) -> str:
    """Without headings such as "ECG (mV)", whose unit is no other column's."""
    for column in auxiliary_kinds([_UNIT.sub("", name).strip(" _()[]") for name in names]):
        preamble = preamble.replace(names[column], "") if _UNIT.search(names[column]) else preamble
    return preamble


def _with_empty_channels(layout: TextLayout, names: list[str]) -> list[int]:
    """The columns of numbers, and those without any that are named like them."""

    def kind(column: int) -> str | None:
        key = site_key(names[column])
        return "site" if is_site(key) else (numbered(key) or (None,))[0]

    kinds = {kind(column) for column in layout.numeric} - {None}
    if layout.header is None:  # a separator may end each line
        return sorted(
            {*layout.numeric, *(c for c in layout.sparse if c < max(layout.numeric, default=0))}
        )
    return sorted({*layout.numeric, *(c for c in layout.sparse if kind(c) in kinds)})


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
    regroup = decoding.thousands_remover(
        cell
        for line in lines[:: max(1, len(lines) // _SAMPLED_LINES)]
        for column, cell in enumerate(decoding.split_cells(line, delimiter))
        if column in columns
    )
    last = max((column for column in columns if column in layout.numeric), default=0)
    for sample, (number, line) in enumerate(layout.rows):
        cells = [regroup(cell) for cell in decoding.split_cells(line, delimiter)]
        if len(cells) > last:
            cells += [""] * (columns[-1] + 1 - len(cells))
        if len(cells) <= last or any(cells[width:]):
            raise ValueError(
                f"{path}, line {number}: {len(cells)} cells where {width} were expected. "
                "The file may be truncated; mend or remove that line."
            )
        values = [decoding.parse_number(cells[column]) for column in columns]
        if None in values:
            column = columns[values.index(None)]
            raise ValueError(
                f"{path}, line {number}: {cells[column]!r} in column {names[column]!r} is not a "
                "number. Write it like -1234.5, with no units."
            )
        marks.note(number, [cells[column] for column in columns])
        samples[:, sample] = values
    marks.check()
    return samples


def _counters(samples: np.ndarray) -> np.ndarray:
    """Columns that count up, as indices and times do."""
    steps = np.diff(np.nan_to_num(samples[:, :2000], posinf=0, neginf=0), axis=1)
    usual = np.median(steps, axis=1, keepdims=True)
    even = (usual[:, 0] > 0) & (np.mean(np.abs(steps - usual) <= 0.3 * usual, axis=1) > 0.9)
    return np.asarray(even | (np.all(steps >= 0, axis=1) & (np.mean(steps > 0, axis=1) > 0.05)))
