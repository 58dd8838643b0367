"""The EEG stream and the markers of an XDF file, as Lab Streaming Layer records them."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.errors import one_line, require
from gpubad._common.units import voltage_named
from gpubad._engine.recording import CUT_SHORT
from gpubad._input import stamps
from gpubad._input.quiet import quiet
from gpubad._input.table import Table, distinct
from gpubad._input.timeline import Event, Timeline


def read_xdf(path: Path, options: Mapping[str, Any]) -> Table:
    """The one option, ``stream``, is a stream's name or number."""
    pyxdf = require("pyxdf", "pyxdf", f"The XDF file {path}")
    if set(options) - {"stream"}:
        raise ValueError(f"Cannot read {path}: the only reader option for XDF is stream.")
    try:
        with quiet("pyxdf.pyxdf") as heard:
            streams, header = pyxdf.load_xdf(path, dejitter_timestamps=False)
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"Cannot read {path}: it is damaged or not XDF ({one_line(error)})."
        ) from error
    stream = _choose(path, streams, options.get("stream"))
    samples = np.ascontiguousarray(stream["time_series"].T)
    table = Table(samples, sfreq=float(text(stream["info"], "nominal_srate")))
    if "footer" not in stream:
        table.notes.append(f"{CUT_SHORT}: its stream has no footer.")
        table.unread.append(table.notes[-1])
    if any("corrupt" in remark or "extra samples" in remark for remark in heard):
        table.notes.append("The file is damaged in places, which were skipped.")
        table.unread.append(table.notes[-1])
    others = [own for own in streams if own is not stream and len(own["time_stamps"])]
    table.timeline = _timeline(stream, [own for own in others if _holds_markers(own)], header)
    if unread := [text(own["info"], "name") for own in others if not _holds_markers(own)]:
        table.unread.append(f"The other sampled streams are not read: {listing(unread)}.")
    describe_stream(table, child(stream["info"], "desc"))
    return table


def describe_stream(table: Table, description: Any) -> list[Any]:
    """Gives `table` what a header says of its channels, and returns their entries if they fit."""
    described = children(child(description, "channels"), "channel")
    if len(described) == len(table.samples):
        names = [text(one, "label") or str(row) for row, one in enumerate(described)]
        table.ch_names = distinct(names)
        kinds = [text(one, "type").lower() for one in described]
        if "eeg" in kinds:
            table.ch_types = ["eeg" if kind in ("eeg", "") else "misc" for kind in kinds]
        first = described[kinds.index("eeg") if "eeg" in kinds else 0]
        table.units = voltage_named(text(first, "unit"))
        units = enumerate(text(one, "unit") for one in described)
        table.stated_units = {
            row: own for row, own in units if own not in ("", text(first, "unit"))
        }
    table.reference = text(child(description, "reference"), "label") or None
    return described if len(described) == len(table.samples) else []


def _holds_markers(stream: Any) -> bool:
    irregular = float(text(stream["info"], "nominal_srate") or 0) == 0
    return irregular or not isinstance(stream["time_series"], np.ndarray)


def _timeline(stream: Any, markers: list[Any], header: Any) -> Timeline:
    """A marker lies where its stamp does among the samples', since no device keeps its rate."""
    sfreq = float(text(stream["info"], "nominal_srate"))
    starts = stamps.run_starts(stream["time_stamps"], sfreq)
    even = stamps.without_jitter(stream["time_stamps"], starts)
    clock = stamps.run_times(even, starts, sfreq)
    ends = np.r_[starts[1:], len(even)] - 1
    events = []
    for own in markers:
        for stamp, values in zip(own["time_stamps"].tolist(), own["time_series"], strict=True):
            # The nearest run. Where the clock was reset and several fit, that is the first.
            outside = np.maximum(np.maximum(even[starts] - stamp, stamp - even[ends]), 0)
            run = int(np.argmin(outside))
            first, last = even[starts[run]], even[ends[run]]
            inside = min(max(stamp, first), last)
            share = (inside - first) / (last - first) if last > first else 0.0
            onset = clock[run] + share * (ends[run] - starts[run]) / sfreq + stamp - inside
            events.append(Event(float(onset), 0.0, _marker_text(values)))
    return Timeline(_start(header), events, starts / sfreq, clock)


def _marker_text(values: Any) -> str:
    if isinstance(values, np.ndarray):
        whole = values.dtype.kind != "f"
        values = [
            str(own) if whole else np.format_float_positional(own, trim="-") for own in values
        ]
    return "/".join(values)


def _start(header: Any) -> datetime | None:
    """When the file was begun, which is the nearest that XDF comes to a date."""
    try:
        stated = datetime.fromisoformat(text((header or {}).get("info") or {}, "datetime"))
    except ValueError:
        return None
    return stated.astimezone(UTC) if stated.tzinfo else stated.replace(tzinfo=UTC)


def _choose(path: Path, streams: list[Any], wanted: Any) -> Any:
    sampled = [
        stream
        for stream in streams
        if isinstance(stream["time_series"], np.ndarray)
        and len(stream["time_series"])
        and float(text(stream["info"], "nominal_srate") or 0) > 0
    ]
    if wanted is None:
        chosen = [s for s in sampled if text(s["info"], "type").lower() == "eeg"] or sampled
    else:
        chosen = [
            s
            for s in sampled
            if str(wanted) in (text(s["info"], "name"), str(s["info"]["stream_id"]))
        ]
    if not sampled:
        raise ValueError(f"Cannot read {path}: it holds no regularly sampled stream.")
    if len(chosen) != 1:
        known = listing(f"{s['info']['stream_id']} ({text(s['info'], 'name')})" for s in sampled)
        raise ValueError(
            f"Cannot read {path}: choose one of its streams, {known}, with --reader-option "
            "stream=NAME (reader_options= in Python)."
        )
    return chosen[0]


def children(node: Any, tag: str) -> list[Any]:
    """A header may hold text where elements belong."""
    return list(node.get(tag) or []) if isinstance(node, Mapping) else []


def child(node: Any, tag: str) -> Any:
    return (children(node, tag) or [None])[0] or {}


def text(node: Any, tag: str) -> str:
    return str(child(node, tag) or "").strip()
