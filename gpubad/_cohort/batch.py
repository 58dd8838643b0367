"""Decides what a cohort still needs, runs it, and writes each outcome as it arrives."""

import hashlib
import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gpubad._cohort import discovery, pages, workers
from gpubad._common.errors import one_line
from gpubad._common.writing import remove_drafts, write_whole
from gpubad._detect.fingerprint import file_fingerprint, options_fingerprint
from gpubad._detect.marking import write_bids_status
from gpubad._detect.result import Result
from gpubad._repair.plan import RepairSettings

# These change how fast a result arrives, not which channels it finds.
_PLACEMENT = ("backend", "device", "max_memory")


class _Outputs:
    """One recording's result, report and stamp. The stamp is written last, and vouches for both."""

    def __init__(self, path: Path, out: Path, options: dict[str, Any]) -> None:
        stem = discovery.output_stem(path)
        self.path, self.result, self.report = path, out / f"{stem}.json", out / f"{stem}.html"
        self._stamp = out / ".gpubad" / stem
        self._options = options_fingerprint(
            {k: v for k, v in options.items() if k not in _PLACEMENT}
        )
        self.note_inputs()

    def note_inputs(self) -> None:
        try:
            self._inputs = json.dumps([self._options, file_fingerprint(self.path)])
        except (OSError, ImportError, ValueError):
            self._inputs = ""  # the worker will say what is wrong

    def _digest(self) -> str:
        return hashlib.sha256(
            self._inputs.encode() + self.result.read_bytes() + self.report.read_bytes()
        ).hexdigest()

    def is_current(self) -> bool:
        with suppress(OSError):
            return bool(self._inputs) and self._stamp.read_bytes() == self._digest().encode()
        return False

    def stamp(self) -> None:
        write_whole(self._stamp, self._digest())

    def store(self, done: workers.Done) -> None:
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
) -> list[pages.Row]:
    """The summary's rows; a recording that failed has the status "failed"."""
    recordings = discovery.find_recordings(paths, out)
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
        outputs = {path: _Outputs(path, out, options) for path in recordings}
        todo = [path for path in recordings if not outputs[path].is_current()]
        print(
            f"{len(recordings)} recordings, {len(recordings) - len(todo)} up to date.",
            file=sys.stderr,
        )
        run = partial(workers.run_locally, options=options, jobs=jobs)
        if scheduler is not None:
            run = partial(workers.run_on_cluster, options=options, address=scheduler)
        errors = _detect_all(run, todo, outputs) if todo else {}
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
                errors |= _write_status(result, own) if write_bids else {}
            summary.append(
                row | ({"status": "failed", "remarks": errors[path]} if path in errors else {})
            )
        pages.write_pages(out, summary, comparison if compare else None)
    return summary


def _detect_all(
    run: workers.Runner, todo: list[Path], outputs: dict[Path, _Outputs]
) -> dict[Path, str]:
    errors = {}
    for number, (path, done) in enumerate(workers.with_second_chances(run, todo), start=1):
        outputs[path].store(done)
        if done.error is not None:
            errors[path] = done.error
        print(
            f"[{number}/{len(todo)}] {path.name}: {'failed' if done.error else 'done'}",
            file=sys.stderr,
        )
    return errors


def _write_status(result: Result, own: _Outputs) -> dict[Path, str]:
    try:
        write_bids_status(result, own.path)
    except (OSError, ValueError) as error:
        return {own.path: one_line(error)}
    own.note_inputs()  # our own change to channels.tsv must not look like a new recording
    own.stamp()
    return {}
