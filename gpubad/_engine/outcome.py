"""What a detection found, as plain host data, and its versioned JSON form."""

import os
from dataclasses import dataclass, field, fields, replace
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from gpubad._common.version import __version__
from gpubad._engine.recording import layout_of
from gpubad._spatial.layout import Layout

FORMAT_VERSION = 3
# Samples by which resampling may lengthen or shorten a recording.
_ROUNDED = 0.999
_BY_ROW = ("reasons", "spans", "episodes", "left_out")
_ARRAY_TABLES = ("scores", "window_scores", "window_times")


@dataclass(eq=False, repr=False)
class Outcome:
    """The data of a `gpubad.Result`, which documents each attribute."""

    ch_names: list[str]
    ch_types: list[str]
    sfreq: float
    n_samples: int
    badness: np.ndarray
    positions: np.ndarray | None = None
    bads: list[int] = field(default_factory=list)
    by_criterion: dict[str, list[int]] = field(default_factory=dict)
    reasons: dict[int, list[str]] = field(default_factory=dict)
    scores: dict[str, np.ndarray] = field(default_factory=dict)
    window_scores: dict[str, np.ndarray] = field(default_factory=dict)
    window_times: dict[str, np.ndarray] = field(default_factory=dict)
    spans: dict[int, list[tuple[float, float]]] = field(default_factory=dict)
    bad_segments: list[tuple[float, float]] = field(default_factory=list)
    groups: dict[str, list[list[int]]] = field(default_factory=dict)
    over_cap: list[int] = field(default_factory=list)
    must_drop: list[int] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    clustering: dict[str, Any] | None = None
    status: str = "ok"
    unreliable: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    parameters: dict[str, Any] = field(default_factory=dict)
    source: str | None = None
    package_version: str = __version__
    episodes: dict[int, list[tuple[float, float]]] = field(default_factory=dict)
    fingerprint: list[str] | None = None

    @property
    def bad_names(self) -> list[str]:
        return [self.ch_names[row] for row in self.bads]

    def to_dict(self) -> dict[str, Any]:
        """Every attribute in plain JSON types, with the format version. Of a file, only the name
        is given, since folders are often named for people."""
        stored = {item.name: plain(getattr(self, item.name)) for item in fields(self)}
        head = {"format_version": FORMAT_VERSION, "bads": self.bads, "bad_names": self.bad_names}
        stored["source"] = self.source and file_name(self.source)
        if options := stored["parameters"].get("reader_options"):
            stored["parameters"]["reader_options"] = _without_folders(options)
        return head | stored


def file_name(path: str) -> str:
    """Of a path from any system."""
    return PureWindowsPath(path).name or path


def _without_folders(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_folders(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_folders(item) for item in value]
    is_path = isinstance(value, str) and (os.path.isabs(value) or os.path.isfile(value))
    return file_name(value) if is_path else value


def at_rate(result: Outcome, sfreq: float, n_samples: int) -> Outcome:
    """For the same recording at this length. MNE reads a file of several rates at the highest."""
    if n_samples == result.n_samples:
        return result
    if abs(n_samples - result.n_samples * sfreq / result.sfreq) > _ROUNDED:
        raise ValueError("This result was made from a recording of another length. Detect again.")
    return replace(result, sfreq=sfreq, n_samples=n_samples)


def is_by_auto(result: Outcome) -> bool:
    """Also for a list of criteria that was made from that preset."""
    return "dead" in result.by_criterion


def only_bridged(result: Outcome) -> set[int]:
    """The bad rows in which `auto` found nothing but a bridge. They still record the brain."""
    if not is_by_auto(result):
        return set()
    others = (rows for name, rows in result.by_criterion.items() if name != "bridged")
    return set(result.by_criterion.get("bridged", [])).intersection(result.bads).difference(*others)


def layout_of_result(result: Outcome) -> Layout:
    return layout_of(result.ch_names, result.ch_types, result.positions, result.left_out)


def plain(value: Any) -> Any:
    """`value` in JSON's types; NaN and infinity become None."""
    if isinstance(value, np.ndarray):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if finite else plain(value.tolist())
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if isinstance(value, str | int | float | None) else repr(value)


def _episodes_of_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """It knew the times of bad channels only: their spans, or else the whole recording."""
    whole = [(0.0, stored["n_samples"] / stored["sfreq"])]
    judged = set(stored["bads"]) - set(stored["by_criterion"].get("manual", []))
    return {str(row): stored["spans"].get(str(row), whole) for row in sorted(judged)}


def restore(stored: Any) -> dict[str, Any]:
    """The constructor's arguments from `Outcome.to_dict`."""
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int):
        raise ValueError("This is not a gpubad result: it has no format_version.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This result has format {version}, and gpubad {__version__} reads up to format "
            f"{FORMAT_VERSION}. Upgrade gpubad."
        )
    try:
        if version < 2:
            stored = stored | {"episodes": _episodes_of_format_1(stored)}
        if version < 3:
            stored = stored | {"fingerprint": None}
        values = {item.name: stored[item.name] for item in fields(Outcome)}
        for name in _BY_ROW:
            values[name] = {int(row): item for row, item in values[name].items()}
        for name in _ARRAY_TABLES:
            values[name] = {key: np.array(item, float) for key, item in values[name].items()}
        for name in ("badness", "positions"):
            values[name] = None if values[name] is None else np.array(values[name], float)
        for name in ("spans", "episodes"):
            values[name] = {row: list(map(tuple, spans)) for row, spans in values[name].items()}
        values["bad_segments"] = list(map(tuple, values["bad_segments"]))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"This gpubad result is damaged ({error!r}). Detect again.") from error
    return values
