"""From a file to a clean file, with a record of what was done."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.limits import REPAIR_MEMORY
from gpubad._common.spans import times_in_words
from gpubad._common.version import __version__
from gpubad._common.writing import drafts_beside, need_folder, refuse_to_replace
from gpubad._detect.detect import judge
from gpubad._detect.fingerprint import files_of
from gpubad._detect.marking import mark_segments
from gpubad._detect.result import Result
from gpubad._engine.outcome import layout_of_result
from gpubad._engine.progress import Progress
from gpubad._engine.recording import Recording
from gpubad._repair import formats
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
    record_name: str | None = None,
) -> dict[str, Any]:
    """Write the repaired recording and its record, both or neither, and return the record."""
    from gpubad._repair.lazy import info_of

    if (result.ch_names, result.n_samples) != (recording.ch_names, recording.source.shape[2]):
        raise ValueError("This result was made from another recording. Detect again.")
    check_target(out, recording)
    layout = layout_of_result(result)
    if is_placed(recording.positions).sum() > is_placed(layout.positions).sum():
        layout = replace(layout, positions=recording.positions)
    recording = replace(recording, positions=layout.positions)
    info = info_of(recording)
    geometry = info if recording.sensor_geometry else None
    # A person who has cleared a channel overrules the file's own mark too.
    cleared = result.parameters.get("manual_changes", {}).get("cleared", [])
    marked = [row for row in recording.manual if row not in cleared]
    enabled = how.settings.enabled
    treatment = treat(
        recording, layout, result, marked, how.settings, "auto", geometry,
        local=how.local and enabled, restore=how.restore and enabled,
    )  # fmt: skip
    plan = treatment.plan
    interpolator = Interpolator(layout, "auto", geometry)
    good = ~interpolator.mask([*plan.drop, *plan.interpolate, *plan.leave])
    each = list(interpolator.weights(plan.interpolate, good))
    bar = Progress(progress)
    bar.begin(f"writing {out.name}")
    try:
        with drafts_beside(out, input_files(recording)) as folder:
            inst = _repaired(recording, info, treatment, each, bar.advance)
            double = getattr(recording.inst, "orig_format", "") == "double"
            losses = formats.write(
                tidy_up(inst, each, plan.drop, plan.leave), folder / out.name, double
            )
            record = _record(recording, result, treatment, out) | {"not_kept": losses}
            text = json.dumps(record, indent=1, allow_nan=False) + "\n"
            (folder / (record_name or record_path(out).name)).write_text(text)
    finally:
        bar.close()
    return record


def _repaired(
    recording: Recording,
    info: Any,
    treatment: Treatment,
    each: list[Weights],
    advance: Callable[[float], None],
) -> Any:
    import mne

    from gpubad._repair.lazy import ComputedRaw

    inst, total = recording.inst, recording.source.shape[2]

    unit = recording.unit if recording.unit_known else _likely_unit(recording, treatment)

    def read(start: int, stop: int) -> np.ndarray:
        block = np.asarray(treatment.source.block(start, stop), float)
        for weights in each:
            block[weights.targets] = predict(block, weights)
        advance(stop / total)
        return block if unit == 1 else block * unit

    if recording.epoch_length is not None:
        samples = read(0, total).reshape(len(info["ch_names"]), -1, recording.epoch_length)
        if inst is None:
            return mne.EpochsArray(samples.swapaxes(0, 1), info, verbose="error")
        epochs = inst.copy()
        with mne.use_log_level("error"):
            epochs.load_data()._data[:] = samples.swapaxes(0, 1)
        epochs.info = info
        return epochs
    raw = ComputedRaw(info, 0 if inst is None else inst.first_samp, total, read)
    if inst is not None:
        notes = inst.annotations.copy()
        # Without a date, MNE adds the time of the first sample to what it is given.
        notes.onset -= inst.first_time if notes.orig_time is None else 0.0
        raw.set_annotations(notes, emit_warning=False, on_missing="ignore")
    mark_segments(raw, treatment.segments)
    return raw


def _likely_unit(recording: Recording, treatment: Treatment) -> float:
    """The formats hold volts. Bare numbers that are far too large for that are taken as µV."""
    rows = next(iter(recording.groups().values()))
    first = recording.source.read(rows, 0, min(recording.source.shape[2], round(recording.sfreq)))
    if np.median(np.ptp(np.nan_to_num(first), axis=-1)) < _TOO_LARGE_FOR_VOLTS:
        return 1.0
    treatment.notes.append("The file states no units, and was taken to hold µV. Else pass --units.")
    return 1e-6


def _record(
    recording: Recording, result: Result, treatment: Treatment, out: Path
) -> dict[str, Any]:
    names = result.ch_names
    by_hand = result.parameters.get("manual_changes", {})
    return {
        "repair_format": _RECORD_FORMAT,
        "gpubad": __version__,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "input": recording.name,
        "output": out.name,
        "status": result.status,
        "unreliable": result.unreliable,
        **describe(treatment, names, result.sfreq),
        "reasons": {names[row]: why for row, why in result.reasons.items()},
        "manual_changes": {what: [names[row] for row in rows] for what, rows in by_hand.items()},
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
