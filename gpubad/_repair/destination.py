"""The files of a clean copy, and which of them an earlier repair of the same input has left."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpubad._engine.recording import Recording
from gpubad._input.companions import file_digest
from gpubad._input.fingerprint import identity
from gpubad._output import formats
from gpubad._repair.record import read_record, record_in


@dataclass(frozen=True)
class Destination:
    clean: Path
    record: Path
    #: Our earlier output for this input, as it was written, with the digest of each file.
    earlier: dict[str, str] = field(default_factory=dict)
    #: Whether other files may be replaced as well.
    overwrite: bool = False
    #: It lies in a BIDS derivative, and gets its sidecars too.
    in_dataset: bool = False

    def files(self, recording: Recording) -> list[Path]:
        """All that may be written."""
        _, channels, samples = recording.source.shape
        return [*formats.files_named(self.clean, channels * samples), self.record]

    def may_replace(self, path: Path) -> bool:
        return self.overwrite or path.name in self.earlier


def destination(out: Path, recording: Recording, overwrite: bool = False) -> Destination:
    """The record is CLEAN.json, unless that name belongs to another file, such as a result, a BIDS
    sidecar or the record of another recording."""
    formats.check_format(out, recording.ch_types, recording.epoch_length is not None)
    names = _record_names(out)
    usual = names[0]
    records = {path: record for path in names if (record := record_in(path))}
    about_it = [path for path, own in records.items() if out.name in (own["output"], *own["files"])]
    ours = [path for path, own in records.items() if _is_of(own, recording)]
    free = not os.path.lexists(usual) or usual in ours
    path = next(iter(about_it), names[0] if free else names[1])
    return Destination(out, path, _intact(path) if path in ours else {}, overwrite)


def _record_names(clean: Path) -> tuple[Path, Path]:
    usual = clean.with_name(clean.name.removesuffix(".gz")).with_suffix(".json")
    return usual, usual.with_suffix(".repair.json")


def record_beside(clean: Path) -> dict[str, Any] | None:
    """Its record, if it is a clean file that nobody has changed."""
    for path in _record_names(clean) if clean.is_file() else ():
        record = record_in(path)
        if record and record["output"] == clean.name and clean.name in _intact(path):
            return record
    return None


def _is_of(record: dict[str, Any], recording: Recording) -> bool:
    """Before format 3, a record knew its input by the path alone."""
    if record["input_digest"] is not None:
        return bool(record["input_digest"] == identity(recording))
    if record["input"] is None or recording.name is None:
        return bool(record["input"] == recording.name)
    return os.path.realpath(record["input"]) == os.path.realpath(recording.name)


def _intact(path: Path) -> dict[str, str]:
    """The record, and those of its files that nobody has changed."""
    record = read_record(path)
    listed = record["files"] or [
        own.name for own in formats.files_present(path.with_name(record["output"]))
    ]
    found = digests([file for name in listed if (file := path.with_name(name)).is_file()])
    same = {name: own for name, own in found.items() if record["files"].get(name, own) == own}
    return same | {path.name: ""}


def digests(files: Sequence[Path]) -> dict[str, str]:
    return {file.name: file_digest(file) for file in sorted(files)}
