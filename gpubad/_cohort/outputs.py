"""One recording's result, report and clean copy, and whether they are up to date."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpubad._cohort.contents import HIDDEN
from gpubad._cohort.folder import Folder
from gpubad._cohort.task import Done
from gpubad._common.checks import listing
from gpubad._common.writing import write_whole
from gpubad._detect.cache_keys import files_key, options_key
from gpubad._input.companions import file_digest, files_of
from gpubad._output.fif_tags import first_part
from gpubad._repair.decide.case import Cleaning
from gpubad._repair.record import counts, read_record

# These change how fast a result arrives, not which channels it finds.
_PLACEMENT = ("backend", "device", "max_memory")


class Outputs:
    """A stamp is written last, and vouches for the others."""

    def __init__(
        self, path: Path, folder: Folder, options: dict[str, Any], how: Cleaning | None
    ) -> None:
        self.path, self._folder, self._how = path, folder, how
        self.result, self.report = folder.files_of(path, repair=False)
        self.to = None if how is None else folder.destination(path)
        self._stamp = folder.out / HIDDEN / self.result.stem
        self._options = options_key({k: v for k, v in options.items() if k not in _PLACEMENT})
        #: The other runs of its visit, on which its repair depends.
        self.together: list[Outputs] = []
        self.note_inputs()

    @property
    def clean(self) -> Path | None:
        return first_part(self.to.clean) if self.to else None

    def about_the_repair(self) -> dict[str, Any]:
        """For its row of the summary: the counts, and what its user must know."""
        if self.to is None:
            return {"about_the_repair": []}
        record = read_record(self.to.record)
        said = [f"Dropped: {listing(record['dropped'])}."] if record["dropped"] else []
        said += record["warnings"] + [f"Not kept: {loss}" for loss in record["not_kept"]]
        row: dict[str, Any] = {f"n_{what}": count for what, count in counts(record).items()}
        return row | {"about_the_repair": said}

    def note_inputs(self) -> None:
        self.inputs: list[Path] = []
        self._key = ""
        with suppress(OSError, ImportError, ValueError):  # the worker will say what is wrong
            self.inputs = files_of(self.path)
            samples = self._folder.entries[self.path].digest
            self._key = json.dumps([self._options, samples, files_key(self.inputs)])

    def _clean_files(self) -> list[Path]:
        if self.to is None:
            return []
        return [self.to.record, *map(self.to.clean.with_name, read_record(self.to.record)["files"])]

    def edited_tables(self) -> list[Path]:
        """The sidecars that a person has changed since, as with a remark in channels.tsv."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            written = read_record(self.to.record)["files"] if self.to else {}
            tables = (own for own in self._clean_files() if own.suffix == ".tsv" and own.exists())
            return [table for table in tables if file_digest(table) != written[table.name]]
        return []

    def _digest(self) -> str:
        """The repair's part comes second, so that a run without --repair finds its work done."""
        parts = [self._key.encode() + self.result.read_bytes() + self.report.read_bytes()]
        if self.to is not None:
            others = [own._key for own in self.together]
            files = self._clean_files()
            tables = [own.exists() for own in files if own.suffix == ".tsv"]  # which may be edited
            fixed = files_key([own for own in files if own.suffix != ".tsv"])
            written = [repr(self._how), fixed, tables, others]
            parts.append(json.dumps(written).encode())
        return "".join(hashlib.sha256(part).hexdigest() for part in parts)

    def is_current(self) -> bool:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return bool(self._key) and self._stamp.read_text().startswith(self._digest())
        return False

    def stamp(self) -> None:
        write_whole(self._stamp, self._digest())

    def store(self, done: Done) -> None:
        if done.error is not None:  # an earlier run's would describe a file that has changed since
            self._folder.keep_only(self.path, [])
            return
        write_whole(self.result, done.result_json, self.inputs)
        write_whole(self.report, done.report_html, self.inputs)
        self.stamp()
        if self.to is not None:
            self._folder.keep_only(self.path, [self.result, self.report, *self._clean_files()])
