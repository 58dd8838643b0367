"""From a file to a clean file, with a record of what was done."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend.host import Block
from gpubad._backend.threads import thread_pool
from gpubad._common.limits import REPAIR_MEMORY
from gpubad._common.spans import spans_without
from gpubad._common.units import parse_units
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
from gpubad._repair.apply import marks
from gpubad._repair.apply.edits import Step
from gpubad._repair.decide import earlier
from gpubad._repair.decide.case import Case, Cleaning
from gpubad._repair.decide.prescription import prescribe
from gpubad._repair.decide.rank import ranks
from gpubad._repair.decide.treatment import Treatment
from gpubad._repair.destination import Destination, digests, record_beside
from gpubad._repair.interpolation import tidy_up
from gpubad._repair.methods_text import methods_text
from gpubad._repair.record import as_json, describe
from gpubad._report.repairs import Outcomes
from gpubad._spatial.geometry import is_placed


def detect_for_repair(recording: Recording, options: Mapping[str, Any]) -> Result:
    return judge(recording, **{"max_memory": REPAIR_MEMORY, **options})


class Job(NamedTuple):
    """One recording whose repair is decided."""

    result: Result
    treatment: Treatment
    rank: dict[str, int]
    #: The other runs of its visit.
    together: list[str]

    @property
    def recording(self) -> Recording:
        return self.treatment.found.case.recording

    def mend(self, block: Block, first: int) -> None:
        """Repair a block of all rows in place, given its first sample."""
        self.treatment.changes.apply(block, first)

    def changes(self) -> dict[int, np.ndarray]:
        """By row, the ranges of samples that `mend` may change."""
        changes, whole = self.treatment.changes, np.array([[0, self.recording.source.shape[2]]])
        # Without its jump a channel may leave its range, and must then get a new one.
        return changes.spans() | dict.fromkeys([*changes.replaced, *changes.spans(Step)], whole)


@thread_pool()  # which keeps BLAS from waking all its threads for each small product
def decide(runs: Sequence[tuple[Recording, Result]], how: Cleaning) -> list[Job]:
    """For the runs of one visit."""
    treatments = prescribe([_case(*run) for run in runs], how)
    rank, names = ranks(treatments), [file_name(str(recording.name)) for recording, _ in runs]
    return [
        Job(result, treatments[number], rank, names[:number] + names[number + 1 :])
        for number, (_, result) in enumerate(runs)
    ]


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
            (folder / to.record.name).write_text(as_json(record))
    finally:
        repaired.progress.close()
    for name in to.earlier.keys() - {*record["files"], to.record.name}:  # a longer FIF's parts
        to.clean.with_name(name).unlink(missing_ok=True)
    return record


def for_report(job: Job, record: Mapping[str, Any]) -> Outcomes:
    return Outcomes(record, methods_text(record), job.changes(), job.mend)


def _positions(recording: Recording, result: Result) -> np.ndarray:
    """The result's, unless the recording has come by more since."""
    known = layout_of_result(result).positions
    more = is_placed(recording.positions).sum() > is_placed(known).sum()
    return recording.positions if more else known


def _case(recording: Recording, result: Result) -> Case:
    fitted = at_rate(result, recording.sfreq, recording.source.shape[2])
    layout = replace(layout_of_result(result), positions=_positions(recording, result))
    recording = replace(recording, positions=layout.positions, ch_types=list(result.ch_types))
    geometry = recording.inst.info if recording.sensor_geometry else None
    # A person who has cleared a channel overrules the file's own mark too.
    cleared = result.parameters.get("manual_changes", {}).get("cleared", [])
    marked = [row for row in recording.manual if row not in cleared]
    return Case(recording, layout, fitted, marked, _earlier(recording), "auto", geometry)


def _earlier(recording: Recording) -> earlier.Earlier:
    record = record_beside(Path(recording.name)) if recording.name else None
    return earlier.with_record(record, recording) if record else earlier.in_recording(recording)


@quiet()
def _repaired(job: Job) -> Repaired:
    import mne

    recording, treatment, plan = job.recording, job.treatment, job.treatment.plan
    empty = mne.io.RawArray(np.zeros((len(recording.ch_names), 1)), info_of(recording))
    info = tidy_up(empty, treatment.changes.whole, plan.drop, plan.leave).info
    events = []
    if recording.epoch_length is None:
        events = marks.as_events(treatment.marks(), recording.ch_names, recording.sfreq)
    else:
        marks.describe_epochs(info, treatment.marks(), recording)
    assumed = assumed_unit(recording, treatment.segments)
    return Repaired(
        recording,
        info,
        plan.kept,
        job.changes(),
        job.mend,
        spans_without(treatment.segments, recording.annotated, recording.source.shape[2]),
        events,
        recording.unit if assumed is None else parse_units(assumed)[0],
        assumed,
    )


def _record(repaired: Repaired, job: Job, out: Path, written: formats.Written) -> dict[str, Any]:
    recording = repaired.recording
    in_file = replace(repaired.timeline, clock=written.starts)
    done = describe(
        job.treatment, job.rank, lambda spans: in_file.on_clock(spans / recording.sfreq)
    )
    return done | {
        "input": recording.name and file_name(recording.name),
        "input_digest": identity(recording),
        "output": out.name,
        "together": job.together,
        "notes": done["notes"] + written.notes,
        "not_kept": written.losses,
    }
