"""From a file to a clean file, with a record of what was done."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend.host import Block
from gpubad._backend.threads import thread_pool
from gpubad._common.limits import REPAIR_MEMORY
from gpubad._common.spans import spans_without
from gpubad._common.units import parse_units
from gpubad._common.version import __version__
from gpubad._common.writing import drafts_beside
from gpubad._detect.detect import judge
from gpubad._detect.result import Result
from gpubad._engine.outcome import at_rate, file_name, layout_of_result
from gpubad._engine.progress import Progress
from gpubad._engine.recording import Recording
from gpubad._input.companions import input_files
from gpubad._input.fingerprint import identity
from gpubad._input.quiet import quiet
from gpubad._output import formats
from gpubad._output.bids.sidecars import write_sidecars
from gpubad._output.description import assumed_unit, info_of
from gpubad._output.repaired import Repaired
from gpubad._repair.destination import Destination, digests
from gpubad._repair.edits import apply_edits
from gpubad._repair.findings import Case, Cleaning
from gpubad._repair.interpolation import predict, tidy_up
from gpubad._repair.record import RECORD_FORMAT, describe
from gpubad._repair.treatment import Treatment, find_holes, prescribe
from gpubad._repair.weights import Weights
from gpubad._report.repairs import Outcomes
from gpubad._spatial.geometry import is_placed


def detect_for_repair(recording: Recording, options: Mapping[str, Any]) -> Result:
    return judge(recording, **{"max_memory": REPAIR_MEMORY, **options})


class Job(NamedTuple):
    """One recording whose repair is decided."""

    result: Result
    case: Case
    treatment: Treatment
    #: For the channels that are interpolated whole.
    each: list[Weights]
    #: The other runs of its sitting.
    together: list[str]

    def mend(self, block: Block, first: int) -> None:
        """Repair a block of all rows in place, given its first sample."""
        apply_edits(self.treatment.source.edits, block, first)
        for weights in self.each:
            block[weights.targets] = predict(block, weights)

    def changes(self) -> dict[int, np.ndarray]:
        """By row, the ranges of samples that `mend` changes."""
        whole = np.array([[0, self.case.source.shape[2]]])
        return self.treatment.edited() | dict.fromkeys(self.treatment.plan.interpolate, whole)


@thread_pool()  # which keeps BLAS from waking all its threads for each small product
def decide(runs: Sequence[tuple[Recording, Result]], how: Cleaning) -> list[Job]:
    """For the runs of one sitting."""
    cases, jobs = [_case(*run) for run in runs], []
    for (_, result), case, treatment in zip(runs, cases, prescribe(cases, how), strict=True):
        targets, predictor = treatment.plan.interpolate, treatment.predictor
        holed = (
            [own.row for own in find_holes(treatment, case)] if targets and not how.local else []
        )
        good = treatment.good & ~predictor.mask(holed)
        if any(predictor.obstacle(row, good) for row in targets if holed):
            good = treatment.good
        others = [file_name(str(own.recording.name)) for own in cases if own is not case]
        each = list(predictor.weights(targets, good))
        jobs.append(Job(result, case, treatment, each, others))
    return jobs


def write(job: Job, to: Destination, progress: bool | None = None) -> dict[str, Any]:
    """Write the repaired recording and its record, both or neither, and return the record."""
    repaired = replace(_repaired(job), in_dataset=to.in_dataset, progress=Progress(progress))
    inputs = input_files(repaired.recording)
    # The record is shared by the copies in each format, and must go on vouching for the others.
    replaced = {file.name for file in (*formats.files_present(to.clean), to.record)}
    others = {name: digest for name, digest in to.earlier.items() if name not in replaced}
    try:
        with drafts_beside(to.clean, inputs, to.may_replace) as folder:
            draft = folder / to.clean.name
            written = formats.write(repaired, draft)
            record = _record(repaired, job, to.clean, written)
            if to.in_dataset:
                record["notes"] += write_sidecars(repaired, draft, record, written)
            record["files"] = others | digests(list(folder.iterdir()))
            text = json.dumps(record, indent=1, allow_nan=False) + "\n"
            (folder / to.record.name).write_text(text)
    finally:
        repaired.progress.close()
    for name in to.earlier.keys() - {*record["files"], to.record.name}:  # a longer FIF's parts
        to.clean.with_name(name).unlink(missing_ok=True)
    return record


def for_report(job: Job, record: Mapping[str, Any]) -> Outcomes:
    return Outcomes(record, job.changes(), job.mend)


def _positions(recording: Recording, result: Result) -> np.ndarray:
    """The result's, unless the recording has come by more since."""
    known = layout_of_result(result).positions
    more = is_placed(recording.positions).sum() > is_placed(known).sum()
    return recording.positions if more else known


def _case(recording: Recording, result: Result) -> Case:
    fitted = at_rate(result, recording.sfreq, recording.source.shape[2])
    layout = replace(layout_of_result(result), positions=_positions(recording, result))
    recording = replace(recording, positions=layout.positions)
    geometry = recording.inst.info if recording.sensor_geometry else None
    # A person who has cleared a channel overrules the file's own mark too.
    cleared = result.parameters.get("manual_changes", {}).get("cleared", [])
    marked = [row for row in recording.manual if row not in cleared]
    return Case(recording, layout, fitted, marked, recording.source, "auto", geometry)


@quiet()
def _repaired(job: Job) -> Repaired:
    import mne

    recording, treatment, plan = job.case.recording, job.treatment, job.treatment.plan
    empty = mne.io.RawArray(np.zeros((len(recording.ch_names), 1)), info_of(recording))
    assumed = assumed_unit(recording, treatment.segments)
    return Repaired(
        recording,
        tidy_up(empty, job.each, plan.drop, plan.leave).info,
        plan.kept,
        job.changes(),
        job.mend,
        spans_without(treatment.segments, recording.annotated, recording.source.shape[2]),
        recording.unit if assumed is None else parse_units(assumed)[0],
        assumed,
    )


def _record(repaired: Repaired, job: Job, out: Path, written: formats.Written) -> dict[str, Any]:
    recording, result, names = repaired.recording, job.result, job.result.ch_names
    in_file = replace(repaired.timeline, clock=written.starts)
    done = describe(
        job.treatment, job.each, lambda spans: in_file.on_clock(spans / recording.sfreq)
    )
    by_hand = result.parameters.get("manual_changes", {})
    return {
        "repair_format": RECORD_FORMAT,
        "gpubad": __version__,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "input": recording.name and file_name(recording.name),
        "input_digest": identity(recording),
        "output": out.name,
        "files": {},
        "together": job.together,
        "status": result.status,
        "unreliable": result.unreliable,
        **done,
        "notes": done["notes"] + written.notes,
        "reasons": {names[row]: why for row, why in result.reasons.items()},
        "manual_changes": {what: [names[row] for row in rows] for what, rows in by_hand.items()},
        "not_kept": written.losses,
    }
