"""From a file to a clean file, with a record of what was done."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.limits import REPAIR_MEMORY
from gpubad._common.spans import merge_spans, spans_without, times_in_words
from gpubad._common.version import __version__
from gpubad._common.writing import drafts_beside, need_folder, refuse_to_replace
from gpubad._detect.detect import judge
from gpubad._detect.fingerprint import files_of
from gpubad._detect.result import Result
from gpubad._engine.outcome import layout_of_result
from gpubad._engine.progress import Progress
from gpubad._engine.recording import Recording
from gpubad._input.quiet import quiet
from gpubad._output import formats
from gpubad._output.bids import names as bids_names
from gpubad._output.bids.sidecars import write_sidecars
from gpubad._output.description import info_of
from gpubad._output.repaired import Repaired
from gpubad._repair.edits import apply_edits
from gpubad._repair.interpolation import predict, tidy_up
from gpubad._repair.plan import RepairSettings
from gpubad._repair.repair import treat
from gpubad._repair.treatment import Treatment, describe
from gpubad._repair.weights import Interpolator, Weights
from gpubad._spatial.geometry import is_placed

_RECORD_FORMAT = 1
# No second of EEG spans this many volts, and every one spans this many microvolts.
_TOO_LARGE_FOR_VOLTS = 0.5


@dataclass(frozen=True)
class Cleaning:
    """How recordings are to be repaired."""

    settings: RepairSettings = field(default_factory=RepairSettings)
    local: bool = False
    restore: bool = False


def check_target(out: Path, recording: Recording) -> None:
    """Whatever would fail at the end, before the work."""
    formats.check_format(out, recording.ch_types, recording.epoch_length is not None)
    refuse_to_replace(out, input_files(recording))
    need_folder(out.parent, out)
    if out.is_dir():
        raise ValueError(f"Cannot write {out}: it is a folder. Name a file.")


def input_files(recording: Recording) -> list[Path]:
    named = [] if recording.name is None else files_of(Path(recording.name))
    return [*named, *(Path(own) for own in getattr(recording.inst, "filenames", ()) if own)]


def detect_for_repair(recording: Recording, options: Mapping[str, Any]) -> Result:
    return judge(recording, **{"max_memory": REPAIR_MEMORY, **options})


def record_path(out: Path) -> Path:
    """CLEAN.json, unless that name belongs to another file, such as a result or a BIDS sidecar."""
    usual = out.with_name(out.name.removesuffix(".gz")).with_suffix(".json")
    if not usual.exists():
        return usual
    with open(usual, "rb") as file:
        return usual if b'"repair_format"' in file.read(64) else usual.with_suffix(".repair.json")


def clean(
    recording: Recording,
    result: Result,
    out: Path,
    how: Cleaning,
    progress: bool | None = None,
    in_dataset: bool = False,
) -> dict[str, Any]:
    """Write the repaired recording and its record, both or neither, and return the record.

    With `in_dataset`, `out` lies in a BIDS derivative, and gets its sidecars too.
    """
    if result.ch_names != recording.ch_names:
        raise ValueError("This result was made from another recording. Detect again.")
    check_target(out, recording)
    treatment, each = _treatment(recording, result, how)
    repaired = replace(
        _repaired(recording, result, treatment, each),
        in_dataset=in_dataset,
        progress=Progress(progress),
    )
    name = bids_names.record_name(out) if in_dataset else record_path(out).name
    try:
        with drafts_beside(out, input_files(recording)) as folder:
            written = formats.write(repaired, folder / out.name)
            record = _record(repaired, result, treatment, out, written)
            if in_dataset:
                record["notes"] += write_sidecars(repaired, folder / out.name, record, written)
            (folder / name).write_text(json.dumps(record, indent=1, allow_nan=False) + "\n")
            fresh = {file.name for file in folder.iterdir()}
    finally:
        repaired.progress.close()
    # An earlier run's copy in another format would make the dataset ambiguous.
    for stale in (
        own for own in bids_names.data_files(out) if in_dataset and own.name not in fresh
    ):
        stale.unlink()
    return record


def _positions(recording: Recording, result: Result) -> np.ndarray:
    """The result's, unless the recording has come by more since."""
    known = layout_of_result(result).positions
    more = is_placed(recording.positions).sum() > is_placed(known).sum()
    return recording.positions if more else known


def _treatment(
    recording: Recording, result: Result, how: Cleaning
) -> tuple[Treatment, list[Weights]]:
    """And the weights for the channels that are interpolated whole."""
    layout = replace(layout_of_result(result), positions=_positions(recording, result))
    recording = replace(recording, positions=layout.positions)
    geometry = recording.inst.info if recording.sensor_geometry else None
    # A person who has cleared a channel overrules the file's own mark too.
    cleared = result.parameters.get("manual_changes", {}).get("cleared", [])
    marked = [row for row in recording.manual if row not in cleared]
    enabled = how.settings.enabled
    treatment = treat(
        recording, layout, result, marked, how.settings, "auto", geometry,
        local=how.local and enabled, restore=how.restore and enabled,
    )  # fmt: skip
    plan, interpolator = treatment.plan, Interpolator(layout, "auto", geometry)
    good = ~interpolator.mask([*plan.drop, *plan.interpolate, *plan.leave])
    return treatment, list(interpolator.weights(plan.interpolate, good))


@quiet()
def _repaired(
    recording: Recording, result: Result, treatment: Treatment, each: list[Weights]
) -> Repaired:
    import mne

    def mend(block: np.ndarray, first: int) -> None:
        apply_edits(treatment.source.edits, block, first)
        for weights in each:
            block[weights.targets] = predict(block, weights)

    recording = replace(recording, positions=_positions(recording, result))
    plan, total = treatment.plan, recording.source.shape[2]
    spans = {row: [(0, total)] for row in plan.interpolate}
    for patch in treatment.patches:
        spans.setdefault(patch.row, []).append((patch.start, patch.stop))
    for own in treatment.restored:
        for row in own.rows:
            spans.setdefault(row, []).append((own.start, own.stop))
    empty = mne.io.RawArray(np.zeros((len(recording.ch_names), 1)), info_of(recording))
    return Repaired(
        recording,
        tidy_up(empty, each, plan.drop, plan.leave).info,
        plan.kept,
        {row: merge_spans(np.array(own)) for row, own in spans.items()},
        mend,
        spans_without(treatment.segments, recording.annotated, total),
        recording.unit if recording.unit_known else _likely_unit(recording, treatment),
    )


def _likely_unit(recording: Recording, treatment: Treatment) -> float:
    """The formats hold volts. Bare numbers that are far too large for that are taken as µV."""
    rows = next(iter(recording.groups().values()))
    first = recording.source.read(rows, 0, min(recording.source.shape[2], round(recording.sfreq)))
    if np.median(np.ptp(np.nan_to_num(first), axis=-1)) < _TOO_LARGE_FOR_VOLTS:
        return 1.0
    treatment.notes.append("The file states no units, and was taken to hold µV. Else pass --units.")
    return 1e-6


def _record(
    repaired: Repaired, result: Result, treatment: Treatment, out: Path, written: formats.Written
) -> dict[str, Any]:
    recording, names = repaired.recording, result.ch_names
    in_file = replace(repaired.timeline, clock=written.starts)
    done = describe(treatment, names, lambda spans: in_file.on_clock(spans / recording.sfreq))
    by_hand = result.parameters.get("manual_changes", {})
    return {
        "repair_format": _RECORD_FORMAT,
        "gpubad": __version__,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "input": recording.name,
        "output": out.name,
        "status": result.status,
        "unreliable": result.unreliable,
        **done,
        "notes": done["notes"] + written.notes,
        "reasons": {names[row]: why for row, why in result.reasons.items()},
        "manual_changes": {what: [names[row] for row in rows] for what, rows in by_hand.items()},
        "not_kept": written.losses,
    }


def in_words(record: Mapping[str, Any]) -> list[str]:
    """A record, as lines for the terminal."""
    patched = record["interpolated_locally"]
    lists = {
        "Restored": [
            f"{' and '.join(own['channels'])} ({own['fault']})" for own in record["restored"]
        ],
        "Interpolated": record["interpolated"],
        "Interpolated during episodes": [
            f"{name} ({np.diff(spans).sum():.0f} s)" for name, spans in patched.items()
        ],
        "Dropped": record["dropped"],
        "Left as they are, marked bad": record["left_bad"],
    }
    lines = [f"{heading}: {listing(items, 24)}" for heading, items in lists.items() if items]
    lines = lines or ["No channel needed repair."]
    if record["bad_segments"]:
        lines.append(f"Bad segments: {times_in_words(record['bad_segments'])}")
    return lines + record["notes"] + [f"Not kept: {loss}" for loss in record["not_kept"]]
