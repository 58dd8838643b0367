"""The record of a repair: its versioned JSON form, and its lines for the terminal."""

import copy
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.errors import one_line
from gpubad._common.spans import merge_spans, times_in_words
from gpubad._common.version import __version__
from gpubad._common.writing import PathLike, save_text
from gpubad._engine.outcome import plain
from gpubad._repair.apply.edits import Hum, Rewiring
from gpubad._repair.apply.marks import Mark
from gpubad._repair.decide.treatment import Treatment
from gpubad._repair.methods_text import methods_text
from gpubad._report.wording import for_terminal

RECORD_FORMAT = 3
_NOTHING = "No channel needed repair."
# Format 1 knew no errors and no rank, and repaired each run on its own.
_SINCE_FORMAT_2: dict[str, Any] = {"errors": {}, "rank": None, "rank_by_type": {}, "together": []}
# Format 2 had the path of its input as it was given, and no remedies but those that it lists.
_SINCE_FORMAT_3: dict[str, Any] = {
    **dict.fromkeys(("input_digest", "method", "settings", "n_channels")),
    **{key: {} for key in ("files", "hum_removed", "jumps_removed", "unrepaired", "suspect")},
    "bridged": [],
    "warnings": [],
}


class RepairRecord:
    """What a repair did, as `gpubad.repair` gives it with ``return_record=True``.

    Attributes
    ----------
    rank : int
        Of the good brain channels. Ask ICA for no more components than that.
    """

    def __init__(self, stored: Mapping[str, Any], sources: Sequence[Path] = ()) -> None:
        self._stored = dict(stored)
        self._sources = list(sources)

    @property
    def rank(self) -> int:
        rank: int = self._stored["rank"]
        return rank

    def to_dict(self) -> dict[str, Any]:
        """In plain JSON types, with the fields that `gpubad repair` saves."""
        return copy.deepcopy(self._stored)

    def save(self, path: PathLike) -> None:
        """Write `to_dict` as JSON."""
        save_text(path, as_json(self._stored), self._sources)

    @classmethod
    def load(cls, path: PathLike) -> "RepairRecord":
        """Read a record that was saved by this or any earlier release."""
        try:
            return cls(read_record(Path(path)))
        except (KeyError, TypeError):
            raise ValueError(f"{path} is not the record of a repair.") from None
        except ValueError as error:
            raise ValueError(f"Cannot load {path}: {one_line(error)}") from error

    def methods_text(self) -> str:
        """A paragraph for a paper, on what was done to this recording."""
        return methods_text(self._stored)

    def __repr__(self) -> str:
        return f"<RepairRecord: {counts_in_words(self._stored)}; rank {self.rank}>"

    def __str__(self) -> str:
        return for_terminal(in_words(self._stored))


def as_json(record: Mapping[str, Any]) -> str:
    return json.dumps(record, indent=1, allow_nan=False) + "\n"


def record_in(path: Path) -> dict[str, Any] | None:
    """If the file is the record of a clean file, and can be read."""
    if not path.is_file():
        return None
    with suppress(OSError, ValueError, KeyError), open(path, "rb") as file:
        if b'"repair_format"' in file.read(64) and (record := read_record(path))["output"]:
            return record
    return None


def read_record(path: Path) -> dict[str, Any]:
    """A record of this or any earlier release, in today's format."""
    stored = json.loads(path.read_bytes())
    if stored["repair_format"] > RECORD_FORMAT:
        raise ValueError(
            f"{path} has format {stored['repair_format']}, and gpubad {__version__} reads up to "
            f"format {RECORD_FORMAT}. Upgrade gpubad."
        )
    head = {"repair_format": RECORD_FORMAT}
    return head | copy.deepcopy(_SINCE_FORMAT_2 | _SINCE_FORMAT_3) | dict(stored) | head


def describe(
    treatment: Treatment, rank: dict[str, int], in_seconds: Callable[[np.ndarray], np.ndarray]
) -> dict[str, Any]:
    """What was done to which channel, when, and how well. The fields about files are empty."""
    plan, case, changes = treatment.plan, treatment.found.case, treatment.changes
    names, result, stretches = plan.ch_names, case.result, treatment.stretches()

    def seconds(spans: Any) -> list[list[float]]:
        return list(in_seconds(merge_spans(np.reshape(spans, (-1, 2)))).tolist())

    def by_name(mark: Mark) -> dict[str, list[list[float]]]:
        rows = (row for row in stretches[mark] if row not in plan.interpolate)
        return {names[row]: seconds(stretches[mark][row]) for row in rows}

    mains = {names[own.rows[0]]: round(own.lines.frequency, 2) for own in changes.made(Hum)}
    by_hand = result.parameters.get("manual_changes", {}) if result else {}
    return {
        "repair_format": RECORD_FORMAT,
        "gpubad": __version__,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        **dict.fromkeys(("input", "input_digest", "output")),
        "files": {},
        "together": [],
        "method": result.parameters.get("method") if result else None,
        "settings": _settings(treatment),
        "n_channels": len(names) - len(case.layout.outside),
        "status": (result or plan).status,
        "unreliable": list(result.unreliable) if result else [],
        "action": plan.action,
        "dropped": [names[row] for row in plan.drop],
        "interpolated": [names[row] for row in plan.interpolate],
        "interpolated_locally": by_name(Mark.INTERPOLATED),
        "restored": [
            {
                "fault": "inverted" if len(own.rows) == 1 else "swapped",
                "channels": [names[row] for row in own.rows],
                "seconds": seconds([own.start, own.stop])[0],
            }
            for own in changes.made(Rewiring)
        ],
        "hum_removed": {
            name: {"hz": mains[name], "seconds": spans} for name, spans in by_name(Mark.HUM).items()
        },
        "jumps_removed": {
            name: [start for start, _ in spans] for name, spans in by_name(Mark.JUMP).items()
        },
        "errors": {
            names[row]: {
                "method": own.method,
                "error": round(own.error, 3),
                "tested_on": own.tested_on,
            }
            for row, own in treatment.trials().items()
        },
        "rank": sum(rank.values()),
        "rank_by_type": dict(rank),
        "left_bad": [names[row] for row in plan.leave],
        "unrepaired": by_name(Mark.UNREPAIRED),
        "suspect": by_name(Mark.SUSPECT),
        "bridged": [names[row] for row in sorted(treatment.triage.bridged) if row in plan.kept],
        "bad_segments": seconds(treatment.segments),
        "notes": [*plan.notes, *treatment.warnings],
        "warnings": treatment.urgent(),
        "reasons": {names[row]: list(why) for row, why in result.reasons.items()} if result else {},
        "manual_changes": {what: [names[row] for row in rows] for what, rows in by_hand.items()},
        "not_kept": [],
    }


def _settings(treatment: Treatment) -> dict[str, Any]:
    options, result = asdict(treatment.found.how), treatment.found.case.result
    criteria = result.parameters.get("criteria", []) if result else []
    sensitivity = next((own["sensitivity"] for own in criteria if "sensitivity" in own), None)
    settings = options.pop("settings")
    return dict(plain(options | {"sensitivity": sensitivity} | settings))


def counts(record: Mapping[str, Any]) -> dict[str, int]:
    """Of channels."""
    rewired = {name for own in record["restored"] for name in own["channels"]}
    return {
        "dropped": len(record["dropped"]),
        "replaced": len(record["interpolated"]),
        "patched": len(record["interpolated_locally"]),
        "restored": len({*rewired, *record["hum_removed"], *record["jumps_removed"]}),
        "left_bad": len(record["left_bad"]),
    }


def counts_in_words(record: Mapping[str, Any]) -> str:
    return ", ".join(f"{count} {what.replace('_', ' ')}" for what, count in counts(record).items())


def in_words(record: Mapping[str, Any]) -> list[str]:
    def lengths(by_name: Mapping[str, Any], but: Sequence[str] = ()) -> list[str]:
        names = (name for name in by_name if name not in but)
        return [f"{name} ({np.diff(by_name[name]).sum():.0f} s)" for name in names]

    known = {
        name: own["error"] for name, own in record["errors"].items() if own["error"] is not None
    }
    lists = {
        "Restored": [
            f"{' and '.join(own['channels'])} ({own['fault']})" for own in record["restored"]
        ],
        "Hum removed": [
            f"{name} ({own['hz']:.0f} Hz)" for name, own in record["hum_removed"].items()
        ],
        "Jumps removed": [f"{name} ({len(own)})" for name, own in record["jumps_removed"].items()],
        "Interpolated": record["interpolated"],
        "Interpolated during episodes": lengths(record["interpolated_locally"]),
        "Expected errors, as shares of each channel's SD": [
            f"{name} {known[name]:.2f}" for name in sorted(known, key=lambda own: -known[own])
        ],
        "Dropped": record["dropped"],
        "Left as they are, marked bad": record["left_bad"],
        "Bad stretches that are annotated and left": lengths(
            record["unrepaired"], record["left_bad"]
        ),
        "Annotated and kept, since they may be no fault": lengths(record["suspect"]),
    }
    lines = [f"{heading}: {listing(items, 24)}" for heading, items in lists.items() if items]
    lines = [f"Channels: {counts_in_words(record)}", *lines] if lines else [_NOTHING]
    if record["bad_segments"]:
        lines.append(f"Bad segments: {times_in_words(record['bad_segments'])}")
    if record["rank"] is not None:
        parts = ", ".join(f"{kind} {rank}" for kind, rank in record["rank_by_type"].items())
        several = f" ({parts})" * (len(record["rank_by_type"]) > 1)
        lines.append(f"Rank: {record['rank']}{several}. Ask ICA for no more components than that.")
    return lines + record["notes"] + [f"Not kept: {loss}" for loss in record["not_kept"]]
