"""The record of a repair: its versioned JSON form, and its lines for the terminal."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.spans import merge_spans, times_in_words
from gpubad._common.version import __version__
from gpubad._repair.rank import ranks
from gpubad._repair.treatment import Treatment
from gpubad._repair.weights import Weights

RECORD_FORMAT = 3


def record_in(path: Path) -> dict[str, Any] | None:
    """If the file is one that can be read."""
    if not path.is_file():
        return None
    with suppress(OSError, ValueError, KeyError), open(path, "rb") as file:
        if b'"repair_format"' in file.read(64):
            return read_record(path)
    return None


def read_record(path: Path) -> dict[str, Any]:
    """A record of this or any earlier release, in today's format."""
    stored = json.loads(path.read_bytes())
    if stored["repair_format"] > RECORD_FORMAT:
        raise ValueError(
            f"{path} has format {stored['repair_format']}, and gpubad {__version__} reads up to "
            f"format {RECORD_FORMAT}. Upgrade gpubad."
        )
    # Format 1 knew no errors and no rank, and repaired each run on its own.
    unknown: dict[str, Any] = {"errors": {}, "rank": None, "rank_by_type": {}, "together": []}
    # Format 2 had no digests, and the path of its input as it was given.
    unknown |= {"input_digest": None, "files": {}}
    return unknown | stored | {"repair_format": RECORD_FORMAT}


def describe(
    treatment: Treatment,
    each: Sequence[Weights],
    in_seconds: Callable[[np.ndarray], np.ndarray],
) -> dict[str, Any]:
    """What was done to which channel, when, and how well. `each` is for the whole channels."""

    def seconds(spans: Any) -> list[list[float]]:
        return list(in_seconds(merge_spans(np.reshape(spans, (-1, 2)))).tolist())

    plan, predictor, trials = treatment.plan, treatment.predictor, treatment.trials(each)
    names, patched = plan.ch_names, {patch.row for patch in treatment.patches} - set(plan.drop)
    rank = ranks(predictor, each, ~predictor.mask([*plan.drop, *plan.leave]))
    return {
        "action": plan.action,
        "dropped": [names[row] for row in plan.drop],
        "interpolated": [names[row] for row in plan.interpolate],
        "interpolated_locally": {
            names[row]: seconds([(p.start, p.stop) for p in treatment.patches if p.row == row])
            for row in sorted(patched)
        },
        "restored": [
            {
                "fault": "inverted" if len(own.rows) == 1 else "swapped",
                "channels": [names[row] for row in own.rows],
                "seconds": seconds([own.start, own.stop])[0],
            }
            for own in treatment.restored
        ],
        "errors": {
            names[row]: {
                "method": own.method,
                "error": round(own.error, 3) if own.error >= 0 else None,
                "tested_on": own.tested_on or None,
            }
            for row, own in trials.items()
        },
        "rank": sum(rank.values()),
        "rank_by_type": rank,
        "left_bad": [names[row] for row in plan.leave],
        "bad_segments": seconds(treatment.segments),
        "notes": [*plan.notes, *treatment.notes, *treatment.no_better_than_zeros(each)],
    }


def in_words(record: Mapping[str, Any]) -> list[str]:
    patched = record["interpolated_locally"]
    known = {
        name: own["error"] for name, own in record["errors"].items() if own["error"] is not None
    }
    lists = {
        "Restored": [
            f"{' and '.join(own['channels'])} ({own['fault']})" for own in record["restored"]
        ],
        "Interpolated": record["interpolated"],
        "Interpolated during episodes": [
            f"{name} ({np.diff(spans).sum():.0f} s)" for name, spans in patched.items()
        ],
        "Expected errors, as shares of each channel's SD": [
            f"{name} {known[name]:.2f}" for name in sorted(known, key=lambda own: -known[own])
        ],
        "Dropped": record["dropped"],
        "Left as they are, marked bad": record["left_bad"],
    }
    lines = [f"{heading}: {listing(items, 24)}" for heading, items in lists.items() if items]
    lines = lines or ["No channel needed repair."]
    if record["bad_segments"]:
        lines.append(f"Bad segments: {times_in_words(record['bad_segments'])}")
    if record["rank"] is not None:
        parts = ", ".join(f"{kind} {rank}" for kind, rank in record["rank_by_type"].items())
        several = f" ({parts})" * (len(record["rank_by_type"]) > 1)
        lines.append(f"Rank: {record['rank']}{several}. Ask ICA for no more components than that.")
    return lines + record["notes"] + [f"Not kept: {loss}" for loss in record["not_kept"]]
