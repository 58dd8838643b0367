"""The work on one recording of a cohort, as a worker does it."""

import json
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gpubad._cohort import discovery
from gpubad._common.errors import one_line, warnings_to
from gpubad._detect.detect import judge
from gpubad._detect.result import report_html
from gpubad._input.assemble import load_recording
from gpubad._input.bids_layout import root_of
from gpubad._input.description import Description
from gpubad._output.bids import names
from gpubad._repair.cleaning import Cleaning, clean, detect_for_repair

# One detection at a time in a process: it uses the worker's whole share of cores, or its GPU.
_busy = threading.Lock()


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


def process(path: Path, options: dict[str, Any], repairs: Repairs | None = None) -> Done:
    """The result and the report go back to the parent. A clean copy is too large for that."""
    try:
        with _busy, warnings_to():  # what matters is in the result's notes
            recording = load_recording(path, Description.from_options(options))
            if repairs is None:
                result = judge(recording, progress=False, **options)
            else:
                result = detect_for_repair(recording, options | {"progress": False})
                target = repairs.paths(path)[0]
                target.parent.mkdir(parents=True, exist_ok=True)
                clean(recording, result, target, repairs.how, False, repairs.in_dataset(path))
            stored = json.dumps(result.to_dict(), allow_nan=False) + "\n"
            return Done(stored, report_html(result, recording))
    except Exception as error:
        return Done(error=one_line(error))
