"""The work on one recording of a cohort, or on the runs of one sitting, as a worker does it."""

import json
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gpubad._cohort import discovery
from gpubad._common.errors import one_line, warnings_to
from gpubad._detect.detect import judge
from gpubad._detect.result import Result, report_html
from gpubad._engine.recording import Recording
from gpubad._input.assemble import load_recording
from gpubad._input.bids_layout import root_of
from gpubad._input.description import Description
from gpubad._output.bids import names
from gpubad._repair.cleaning import Job, check_target, decide, detect_for_repair, for_report, write
from gpubad._repair.findings import Cleaning
from gpubad._repair.sittings import same_cap
from gpubad._report.repairs import Outcomes

# One detection at a time in a process: it uses the worker's whole share of cores, or its GPU.
_busy = threading.Lock()

#: The recordings that one worker takes together.
Sitting = tuple[Path, ...]


class Done(NamedTuple):
    result_json: str = ""
    report_html: str = ""
    error: str | None = None


@dataclass(frozen=True)
class Repairs:
    """How clean copies are made, and where they go."""

    how: Cleaning
    out: Path
    #: The BIDS dataset whose derivative `out` is, if any.
    root: Path | None

    def in_dataset(self, path: Path) -> bool:
        return self.root is not None and root_of(path) == self.root

    def paths(self, path: Path) -> tuple[Path, Path]:
        """The clean file and its record."""
        if self.root is not None and self.in_dataset(path):
            target = names.clean_path(path, self.root, self.out)
            return target, target.with_name(names.record_name(path))
        ending = "epo" if "epo." in path.name else "raw"
        target = self.out / "clean" / f"{discovery.output_stem(path)}_{ending}.fif"
        return target, target.with_suffix(".json")


def process(
    paths: Sitting, options: dict[str, Any], repairs: Repairs | None = None
) -> dict[Path, Done]:
    """Results and reports go back to the parent. A clean copy is too large for that. A recording
    that fails does so alone."""
    outcomes: dict[Path, Done] = {}

    @contextmanager
    def on_behalf_of(*some: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            outcomes.update(dict.fromkeys(some, Done(error=one_line(error))))

    with _busy, warnings_to():  # what matters is in the result's notes
        judged: dict[Path, tuple[Recording, Result]] = {}
        for path in paths:
            with on_behalf_of(path):
                recording = load_recording(path, Description.from_options(options))
                if repairs is None:
                    outcomes[path] = _done(judge(recording, progress=False, **options), recording)
                else:
                    result = detect_for_repair(recording, options | {"progress": False})
                    judged[path] = recording, result
        if repairs is None:
            return outcomes
        for runs in _by_cap(judged):
            with on_behalf_of(*runs):
                jobs = decide([judged[path] for path in runs], repairs.how)
                for path, job in zip(runs, jobs, strict=True):
                    with on_behalf_of(path):
                        outcomes[path] = _written(path, job, repairs)
    return outcomes


def _by_cap(judged: Mapping[Path, tuple[Recording, Result]]) -> list[list[Path]]:
    """A folder may hold recordings from several caps, which have nothing to share."""
    caps: list[list[Path]] = []
    for path, (recording, _) in judged.items():
        alike = (own for own in caps if same_cap(judged[own[0]][0].ch_names, recording.ch_names))
        if (runs := next(alike, None)) is None:
            caps.append([path])
        else:
            runs.append(path)
    return caps


def _written(path: Path, job: Job, repairs: Repairs) -> Done:
    target = repairs.paths(path)[0]
    target.parent.mkdir(parents=True, exist_ok=True)
    check_target(target, job.case.recording)
    record = write(job, target, False, repairs.in_dataset(path))
    return _done(job.result, job.case.recording, for_report(job, record))


def _done(result: Result, recording: Recording, repaired: Outcomes | None = None) -> Done:
    stored = json.dumps(result.to_dict(), allow_nan=False) + "\n"
    return Done(stored, report_html(result, recording, repaired))
