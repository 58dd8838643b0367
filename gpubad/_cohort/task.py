"""The work on one recording of a cohort, or on the runs of one sitting, as a worker does it."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gpubad._common.errors import one_line, warnings_to
from gpubad._detect.detect import judge
from gpubad._detect.result import Result, report_html
from gpubad._engine.recording import Recording
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._output.formats import check_format
from gpubad._repair.cleaning import Job, decide, detect_for_repair, for_report, write
from gpubad._repair.decide.case import Cleaning
from gpubad._repair.destination import Destination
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
    to: dict[Path, Destination]

    def of(self, sitting: Sitting) -> "Repairs":
        """What one worker needs to be sent."""
        return Repairs(self.how, {path: self.to[path] for path in sitting})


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
        if repairs is None or not judged:
            return outcomes
        with on_behalf_of(*judged):
            jobs = decide(list(judged.values()), repairs.how)
            for path, job in zip(judged, jobs, strict=True):
                with on_behalf_of(path):
                    outcomes[path] = _written(job, repairs.to[path])
    return outcomes


def _written(job: Job, to: Destination) -> Done:
    recording = job.recording
    check_format(to.clean, recording.ch_types, recording.epoch_length is not None)
    to.clean.parent.mkdir(parents=True, exist_ok=True)
    return _done(job.result, recording, for_report(job, write(job, to, progress=False)))


def _done(result: Result, recording: Recording, repaired: Outcomes | None = None) -> Done:
    stored = json.dumps(result.to_dict(), allow_nan=False) + "\n"
    return Done(stored, report_html(result, recording, repaired))
