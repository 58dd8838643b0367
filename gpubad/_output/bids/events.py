"""events.tsv, from which mne-bids takes all annotations, so the bad segments must be in it too."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.spans import in_samples, spans_without
from gpubad._input import bids_layout
from gpubad._input.text.decoding import parse_number
from gpubad._input.timeline import BAD_SEGMENT, OWN_MARK, Event, marked_spans
from gpubad._output.bids.tables import NONE, Row, json_text, read_table, table_text
from gpubad._output.events import NOT_RECORDED
from gpubad._output.formats import Written

# mne-bids leaves out a row without a name as soon as any other has one.
_NAMELESS = "event"


def event_files(
    source: Path,
    own: Sequence[Event],
    segments: list[list[float]],
    on_channels: Sequence[Event],
    written: Written,
) -> tuple[dict[str, bytes], list[str]]:
    """By their endings, and notes. `own` are the source file's annotations, which count if it has
    no table; they, the `segments` and the repair's marks `on_channels` are timed as in the
    written file."""
    table, described = (
        bids_layout.sidecar_of(source, "events.tsv"),
        bids_layout.stated(source, "events.json"),
    )
    columns, rows = read_table(table) if table else (["onset", "duration", "trial_type"], [])
    # mne-bids keeps that one annotation of the file, if it finds it under its exact name.
    skips = [event for event in written.events if event.text.startswith(f"{NOT_RECORDED}/")]
    added = [event._replace(text=NOT_RECORDED) for event in skips]
    added += [e.settled(written.sfreq) for e in own if table is None and e.text != NOT_RECORDED]
    listed = [
        Event(_number(row, "onset"), _number(row, "duration"), name)
        for row, name in zip(rows, _names(columns, rows), strict=True)
    ]
    added = [
        event for event in added if not any(_same(event, other, written.sfreq) for other in listed)
    ]
    known = [*listed, *added, *(event for event in written.events if event.text == NOT_RECORDED)]
    total = round(written.seconds * written.sfreq)
    new = spans_without(
        in_samples(segments, written.sfreq), marked_spans(known, written.sfreq, total)[0], total
    )
    added += [
        Event(start, stop - start, BAD_SEGMENT) for start, stop in (new / written.sfreq).tolist()
    ]
    added += [single for event in on_channels for single in event.by_channel()]
    if table is None and not added:
        return {}, []
    notes = _add(columns, rows, described, added, written.sfreq) if added else []
    files = {"events.tsv": table_text(columns, rows)}
    return files | ({"events.json": json_text(described)} if described else {}), notes


def _number(row: Row, column: str) -> float:
    return float(np.nan_to_num(parse_number(row.get(column, "")) or 0.0))


def _same(one: Event, other: Event, sfreq: float) -> bool:
    return (one.text, one.sample(sfreq)) == (other.text, other.sample(sfreq))


def _label(columns: list[str]) -> str:
    return "stim_type" if "stim_type" in columns and "trial_type" not in columns else "trial_type"


def _names(columns: list[str], rows: list[Row]) -> list[str]:
    """What mne-bids calls each row: its type, or its value if none has a type."""
    names = [row.get(_label(columns), NONE) for row in rows]
    if set(names) <= {NONE} and "value" in columns:
        return [row.get("value", NONE) for row in rows]
    return names if _label(columns) in columns else [_NAMELESS] * len(rows)


def _add(
    columns: list[str], rows: list[Row], described: dict[str, Any], added: list[Event], sfreq: float
) -> list[str]:
    """In place. The other rows keep their order, and the names that mne-bids gives them."""
    label, names = _label(columns), _names(columns, rows)
    nameless = bool(rows) and not {label, "value"} & set(columns)
    columns += [] if label in columns else [label]
    if "channel" not in columns and any(own.text.startswith(OWN_MARK) for own in added):
        columns.append("channel")
    values = {}
    for row, name in zip(rows, names, strict=True):
        row[label], values[name] = name, row.get("value", NONE)
    latest = np.maximum.accumulate([_number(row, "onset") for row in rows])
    for event in sorted(added, key=lambda own: own.onset)[::-1]:
        times = {"onset": event.onset, "duration": event.duration}
        row = {key: np.format_float_positional(own, 9, trim="0") for key, own in times.items()}
        # With a second value, mne-bids would rename the rows of that type.
        row |= {label: event.text, "value": values.get(event.text, NONE)}
        row["sample"] = str(event.sample(sfreq))
        if event.channels and event.text.startswith(OWN_MARK):
            row["channel"] = event.channels[0]
        rows.insert(int(np.searchsorted(latest, event.onset, "right")), row)
    column = described.get(label)
    if isinstance(column, dict) and isinstance(column.get("Levels"), dict):
        for name in dict.fromkeys(row[label] for row in rows if row[label] != NONE):
            meaning = "A bad segment, found by gpubad" if name == BAD_SEGMENT else name
            column["Levels"].setdefault(name, meaning)
    return [f"The events had no names, and are called {_NAMELESS!r}."] if nameless else []
