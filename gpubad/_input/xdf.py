"""The EEG stream of an XDF file, as Lab Streaming Layer records them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.errors import one_line, require
from gpubad._input.table import Table, distinct

_UNITS = {"microvolts": "uV", "uv": "uV", "µv": "uV", "millivolts": "mV", "mv": "mV"}
_UNITS |= {"volts": "V", "v": "V"}


def read_xdf(path: Path, options: Mapping[str, Any]) -> Table:
    """The one option, ``stream``, is a stream's name or number."""
    pyxdf = require("pyxdf", "pyxdf", f"The XDF file {path}")
    if set(options) - {"stream"}:
        raise ValueError(f"Cannot read {path}: the only reader option for XDF is stream.")
    try:
        streams, _ = pyxdf.load_xdf(path, synchronize_clocks=False, dejitter_timestamps=False)
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"Cannot read {path}: it is damaged or not XDF ({one_line(error)})."
        ) from error
    stream = _choose(path, streams, options.get("stream"))
    samples = np.ascontiguousarray(stream["time_series"].T)
    table = Table(samples, sfreq=float(_text(stream["info"], "nominal_srate")))
    if "footer" not in stream:
        table.notes.append("The stream has no footer, so the recording may have been cut short.")
    described = _child(_child(stream["info"], "desc"), "channels").get("channel") or []
    if len(described) == len(samples):
        names = [_text(one, "label") or str(row) for row, one in enumerate(described)]
        table.ch_names = distinct(names)
        kinds = [_text(one, "type").lower() for one in described]
        if "eeg" in kinds:
            table.ch_types = ["eeg" if kind in ("eeg", "") else "misc" for kind in kinds]
        first = described[kinds.index("eeg") if "eeg" in kinds else 0]
        table.units = _UNITS.get(_text(first, "unit").lower())
    table.reference = _text(_child(_child(stream["info"], "desc"), "reference"), "label") or None
    return table


def _choose(path: Path, streams: list[Any], wanted: Any) -> Any:
    sampled = [
        stream
        for stream in streams
        if isinstance(stream["time_series"], np.ndarray)
        and len(stream["time_series"])
        and float(_text(stream["info"], "nominal_srate") or 0) > 0
    ]
    if wanted is None:
        chosen = [s for s in sampled if _text(s["info"], "type").lower() == "eeg"] or sampled
    else:
        chosen = [
            s
            for s in sampled
            if str(wanted) in (_text(s["info"], "name"), str(s["info"]["stream_id"]))
        ]
    if not sampled:
        raise ValueError(f"Cannot read {path}: it holds no regularly sampled stream.")
    if len(chosen) != 1:
        known = listing(f"{s['info']['stream_id']} ({_text(s['info'], 'name')})" for s in sampled)
        raise ValueError(
            f"Cannot read {path}: choose one of its streams, {known}, with --reader-option "
            "stream=NAME (reader_options= in Python)."
        )
    return chosen[0]


def _child(node: Any, tag: str) -> Any:
    return (node.get(tag) or [None])[0] or {}


def _text(node: Any, tag: str) -> str:
    return str(_child(node, tag) or "").strip()
