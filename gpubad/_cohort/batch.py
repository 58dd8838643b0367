"""Decides what a cohort still needs, runs it, and writes each outcome as it arrives."""

import hashlib
import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gpubad._cohort import discovery, pages, workers
from gpubad._cohort.task import Done, Repairs, Sitting
from gpubad._common.errors import one_line
from gpubad._common.writing import remove_drafts, write_whole
from gpubad._detect.fingerprint import file_fingerprint, options_fingerprint
from gpubad._detect.marking import write_bids_status
from gpubad._detect.result import Result
from gpubad._input.bids_layout import is_bids_root
from gpubad._output.bids.dataset import describe_dataset, finish_dataset
from gpubad._output.fif_tags import first_part
from gpubad._repair.findings import Cleaning
from gpubad._repair.plan import RepairSettings
from gpubad._repair.record import read_record
from gpubad._report.wording import NO_BETTER

# These change how fast a result arrives, not which channels it finds.
_PLACEMENT = ("backend", "device", "max_memory")


class _Outputs:
    """One recording's result, report and stamp. The stamp is written last, and vouches for both."""

    def __init__(
        self, path: Path, out: Path, options: dict[str, Any], repairs: Repairs | None
    ) -> None:
        stem = discovery.output_stem(path)
        self.path, self.result, self.report = path, out / f"{stem}.json", out / f"{stem}.html"
        self._stamp = out / ".gpubad" / stem
        self._options = options_fingerprint(
            {k: v for k, v in options.items() if k not in _PLACEMENT}
        )
        self._repairs = repairs
        #: The other runs of its sitting, on which its repair depends.
        self.together: list[_Outputs] = []
        self._written = None if repairs is None else repairs.paths(path)
        self.note_inputs()

    @property
    def clean(self) -> Path | None:
        return None if self._written is None else first_part(self._written[0])

    def about_the_repair(self) -> list[str]:
        """What its user must know."""
        if self._written is None:
            return []
        record = read_record(self._written[1])
        useless = [note for note in record["notes"] if NO_BETTER in note]
        return useless + [f"Not kept: {loss}" for loss in record["not_kept"]]

    def note_inputs(self) -> None:
        try:
            self._inputs = json.dumps([self._options, file_fingerprint(self.path)])
        except (OSError, ImportError, ValueError):
            self._inputs = ""  # the worker will say what is wrong

    def _digest(self) -> str:
        return hashlib.sha256(
            self._inputs.encode() + self.result.read_bytes() + self.report.read_bytes()
        ).hexdigest()

    def _repair_digest(self) -> str:
        """It follows the other, so that a later run without --repair finds its own work done."""
        if self._repairs is None or self.clean is None or self._written is None:
            return ""
        record = self._written[1]
        written = [repr(self._repairs.how), file_fingerprint(self.clean), record.read_text()]
        written += [[str(own.path), own._inputs] for own in self.together]
        return hashlib.sha256(json.dumps(written).encode()).hexdigest()

    def is_current(self) -> bool:
        with suppress(OSError):
            wanted = (self._digest() + self._repair_digest()).encode()
            return bool(self._inputs) and self._stamp.read_bytes().startswith(wanted)
        return False

    def stamp(self) -> None:
        write_whole(self._stamp, self._digest() + self._repair_digest())

    def store(self, done: Done) -> None:
        if done.error is not None:
            # An earlier run's outputs would describe a file that has changed since.
            for stale in (self._stamp, self.result, self.report):
                stale.unlink(missing_ok=True)
            return
        write_whole(self.result, done.result_json)
        write_whole(self.report, done.report_html)
        self.stamp()


def run_batch(
    paths: Sequence[Path],
    out: Path,
    options: dict[str, Any],
    *,
    jobs: int | None,
    scheduler: str | None,
    compare: RepairSettings | None,
    write_bids: bool,
    how: Cleaning | None = None,
    together: bool = False,
) -> list[pages.Row]:
    """The summary's rows; a recording that failed has the status "failed"."""
    recordings = discovery.find_recordings(paths, out)
    repairs = None if how is None else _prepare_repairs(paths, out, how)
    (out / ".gpubad").mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(out / ".gpubad" / "lock").acquire(timeout=0)
    except Timeout:
        raise OSError(
            f"Another gpubad batch is writing to {out}. Wait for it, or choose another --out."
        ) from None
    with lock:
        remove_drafts(out)
        remove_drafts(out / ".gpubad")
        outputs = {path: _Outputs(path, out, options, repairs) for path in recordings}
        for folder in {own.clean.parent for own in outputs.values() if own.clean}:
            remove_drafts(folder)
        sittings = discovery.sittings(recordings) if together else [(own,) for own in recordings]
        for sitting in sittings:
            for path in sitting:
                outputs[path].together = [outputs[own] for own in sitting if own != path]
        todo = [own for own in sittings if not all(outputs[path].is_current() for path in own)]
        current = len(recordings) - sum(map(len, todo))
        print(f"{len(recordings)} recordings, {current} up to date.", file=sys.stderr)
        run = partial(workers.run_locally, options=options, jobs=jobs, repairs=repairs)
        if scheduler is not None:
            run = partial(
                workers.run_on_cluster, options=options, address=scheduler, repairs=repairs
            )
        errors = _detect_all(run, todo, outputs) if todo else {}
        if repairs is not None and repairs.root is not None:
            cleaned = [own for own in recordings if own not in errors and repairs.in_dataset(own)]
            finish_dataset(repairs.root, repairs.out, cleaned)
        summary, comparison = [], []
        for path, label in zip(recordings, discovery.labels(recordings), strict=True):
            own = outputs[path]
            row: pages.Row = {"recording": label, "path": str(path)}
            if path not in errors:
                result = Result.load(own.result)
                row |= {"result": own.result.name, "report": own.report.name}
                comparison += (
                    [row | entry for entry in pages.comparison_rows(result, compare)]
                    if compare
                    else []
                )
                row |= pages.summary_row(result)
                row |= {"clean": os.path.relpath(own.clean, out)} if own.clean else {}
                row["about_the_repair"] = own.about_the_repair()
                row["remarks"] = " ".join([row["remarks"], *row["about_the_repair"]]).strip()
                errors |= _write_status(result, own) if write_bids else {}
            summary.append(
                row | ({"status": "failed", "remarks": errors[path]} if path in errors else {})
            )
        pages.write_pages(out, summary, comparison if compare else None)
    return summary


def _prepare_repairs(paths: Sequence[Path], out: Path, how: Cleaning) -> Repairs:
    roots = {Path(os.path.abspath(path)) for path in paths if path.is_dir() and is_bids_root(path)}
    if len(roots) > 1:
        raise ValueError(
            "A derivative has one source. Repair each BIDS dataset in a run of its own."
        )
    root = next(iter(roots), None)
    out.mkdir(parents=True, exist_ok=True)
    if root is not None:
        describe_dataset(root, out)
    return Repairs(how, Path(os.path.abspath(out)), root)


def _detect_all(
    run: workers.Runner, todo: list[Sitting], outputs: dict[Path, _Outputs]
) -> dict[Path, str]:
    errors, count = {}, sum(map(len, todo))
    for number, (path, done) in enumerate(workers.with_second_chances(run, todo), start=1):
        outputs[path].store(done)
        if done.error is not None:
            errors[path] = done.error
        print(
            f"[{number}/{count}] {path.name}: {'failed' if done.error else 'done'}",
            file=sys.stderr,
        )
    return errors


def _write_status(result: Result, own: _Outputs) -> dict[Path, str]:
    try:
        write_bids_status(result, own.path)
    except (OSError, ValueError) as error:
        return {own.path: one_line(error)}
    own.note_inputs()  # our own change to channels.tsv must not look like a new recording
    for run in (own, *own.together):
        if run.result.exists():
            run.stamp()
    return {}
