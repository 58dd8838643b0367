"""An output folder's list of what gpubad has written there, and for which recording.

It holds digests in place of the study's whereabouts, which may name people.
"""

import hashlib
import json
import os
import re
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from gpubad._common.version import __version__
from gpubad._common.writing import write_whole
from gpubad._engine.outcome import file_name
from gpubad._input.bids_layout import is_bids_root, read_json, root_of
from gpubad._output.bids import dataset, names
from gpubad._output.formats import files_present
from gpubad._repair.record import record_in

COHORT_FORMAT = 2
HIDDEN = ".gpubad"
SUMMARY, COMPARISON = ("summary.csv", "index.html"), ("compare.csv", "compare.html")
TABLES = (*SUMMARY, *COMPARISON)
_LIST = f"{HIDDEN}/contents.json"


@dataclass(eq=False)
class Entry:
    """One recording's outputs."""

    #: What their names begin with.
    stem: str
    #: The recording, within its study.
    path: str
    #: As in `places` and `recording_digest`.
    places: list[str]
    digest: str = ""
    #: Within the output folder.
    files: list[str] = field(default_factory=list)
    #: Where format 1 had a recording that is there no longer. It is not stored.
    was_at: Path | None = None

    @property
    def is_derived(self) -> bool:
        return any(name.startswith("sub-") and "/" in name for name in self.files)


@dataclass
class Contents:
    entries: list[Entry] = field(default_factory=list)
    #: The tables, and what the recordings of a derivative share. Those that a person may wish to
    #: edit have the digest with which they were written.
    shared: dict[str, str] = field(default_factory=dict)
    #: The `places` of the study's folders.
    study: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, out: Path) -> "Contents":
        """Of a folder that this or any earlier release has written, or none."""
        if not (stored := as_stored(out)):
            return _from_format_1(out) if out.is_dir() else cls()
        try:
            listed = json.loads(stored)
            newer = listed["cohort_format"] > COHORT_FORMAT
            entries = [] if newer else [Entry(**own) for own in listed["entries"]]
            contents = cls() if newer else cls(entries, dict(listed["shared"]), listed["study"])
            if not all(map(_lies_within, [*contents.files(), *(own.stem for own in entries)])):
                raise ValueError
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{out / _LIST} is damaged. Delete it, and pass --overwrite."
            ) from error
        if newer:
            raise ValueError(f"{out} was written by a later gpubad than {__version__}. Upgrade it.")
        return contents

    def files(self) -> list[str]:
        return [*self.shared, *(name for entry in self.entries for name in entry.files)]

    def save(self, out: Path, sources: list[Path]) -> None:
        listed = asdict(self)
        for entry in listed["entries"]:
            del entry["was_at"]
        write_whole(out / _LIST, json.dumps({"cohort_format": COHORT_FORMAT} | listed), sources)


def as_stored(out: Path) -> bytes:
    return (out / _LIST).read_bytes() if (out / _LIST).exists() else b""


def _lies_within(name: str) -> bool:
    return bool(name) and not Path(name).anchor and ".." not in Path(name).parts


def places(path: Path, out: Path) -> list[str]:
    """Digests of where a recording or a folder lies: on the disk, and as seen from `out`. Another
    BIDS dataset that is mounted there is in another place."""
    root = path if is_bids_root(path) else root_of(path)
    name = read_json(root / dataset.DESCRIPTION).get("Name") if root else None
    ways = [os.path.realpath(path)]
    with suppress(ValueError):  # on another drive
        ways.append(os.path.relpath(path, out))
    return [hashlib.sha256(json.dumps([way, name]).encode()).hexdigest()[:16] for way in ways]


def stem_for(path: Path, key: str) -> str:
    """Readable, safe in a URL, and different for each `key`."""
    readable = re.sub(r"[^A-Za-z0-9_-]+", "_", path.stem)[:80]
    return f"{readable}-{hashlib.sha256(os.fsencode(key)).hexdigest()[:8]}"


def _from_format_1(out: Path) -> Contents:
    """Up to release 0.3 there was no list, and each result and record had its recording's path."""
    written: dict[str, list[Path]] = {}
    for file in out.glob("*-" + "[0-9a-f]" * 8 + ".json"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            source = json.loads(file.read_bytes())["source"]
            if stem_for(Path(source), source) == file.stem:
                written.setdefault(source, []).extend([file, file.with_suffix(".html")])
    for file in (*out.glob("clean/*.json"), *out.glob("sub-*/**/*_repair.json")):
        if (record := record_in(file)) and os.path.isabs(record["input"] or ""):
            written.setdefault(record["input"], []).extend([file, *_of_record(file, record)])
    contents = Contents()
    for source, files in sorted(written.items()):
        path = Path(source)
        entry = Entry(stem_for(path, source), file_name(source), places(path, out))
        entry.files = [own.relative_to(out).as_posix() for own in files if own.exists()]
        entry.was_at = None if path.exists() else path
        contents.entries.append(entry)
        contents.study += places(root_of(path) or path.parent, out)
    if written or (out / HIDDEN).is_dir():
        shared = [*(out / name for name in TABLES), *dataset.shared_files_present(out)]
        contents.shared = {own.relative_to(out).as_posix(): "" for own in shared if own.is_file()}
    return contents


def _of_record(file: Path, record: dict[str, Any]) -> list[Path]:
    clean = file.with_name(record["output"])
    return files_present(clean) if file.parent.name == "clean" else names.files_present(clean)
