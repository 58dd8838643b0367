"""What the recordings of a derivative share: its description, scans, electrodes and stimuli."""

import filecmp
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from gpubad._common.version import __version__
from gpubad._common.writing import drafts_beside, write_whole
from gpubad._input import bids_layout
from gpubad._input.bids_layout import entities, read_json
from gpubad._output.bids import names
from gpubad._output.bids.tables import NONE, json_text, read_table, table_text
from gpubad._output.fif_tags import first_part

DESCRIPTION = "dataset_description.json"
_BIDS_VERSION = "1.9.0"
# The source dataset, in links.
_SOURCE = "source"
_CARRIED_OVER = ("License", "Authors", "HowToAcknowledge", "Funding", "HEDVersion")
_EMPTY_ROOM = "AssociatedEmptyRoom"
_IGNORED = "/*.html\n/*.csv\n/*-*.json\n*_repair.json\n"
_AT_THE_TOP = ("participants.tsv", "participants.json", "README*", "LICENSE*")
# Files that describe a sitting, by the end of their names.
_OF_A_SITTING = re.compile(
    r"(sessions\.(tsv|json)|scans\.json|headshape\.\w+|markers\.\w+"
    r"|acq-calibration_meg\.dat|acq-crosstalk_meg\.fif)$"
)


class Shared(NamedTuple):
    source: Path
    #: Makes the content, which is empty if there is to be no file. Without it, a copy is made.
    make: Callable[[], bytes] | None = None

    def is_at(self, target: Path) -> bool:
        return self.make is None and target.is_file() and filecmp.cmp(self.source, target)


def shared_files(root: Path, out: Path, cleaned: Sequence[Path]) -> dict[Path, Shared]:
    """By where they go. `cleaned` are the source's recordings that get a clean copy."""
    found = _at_the_top(root, out)

    def add(file: Path, make: Callable[..., bytes] | None = None, suffix: str = "") -> None:
        if file.is_file():
            target = (out / file.relative_to(root)).with_suffix(suffix or file.suffix)
            found[target] = Shared(file, make and partial(make, file, root))

    folders = {folder for path in cleaned for folder in path.parents if folder.is_relative_to(root)}
    for file in (own for folder in sorted(folders) for own in folder.glob("[!.]*")):
        if file.name.endswith("_scans.tsv"):
            add(file, partial(_scans, out=out, cleaned=cleaned))
        elif _OF_A_SITTING.search(file.name):
            add(file)
    for path in cleaned:
        for file in _stimuli(path, root):
            add(file)
        for file in bids_layout.sidecars(path, "coordsystem.json"):
            add(file, _coordinate_system)
        for file in bids_layout.sidecars(path, "electrodes.tsv"):
            add(file)
            add(file, _electrode_description, ".json")
    return found


def shared_files_present(out: Path) -> list[Path]:
    """Those that are surely ours, in a derivative without a list. A README may be anybody's."""
    description = out / DESCRIPTION
    if not description.is_file() or b'"gpubad"' not in description.read_bytes():
        return []
    found = [description, out / ".bidsignore", *out.glob("participants.*")]
    placing = ("_scans.tsv", "coordsystem.json", "electrodes.tsv", "electrodes.json")
    for file in (*out.glob("*"), *out.glob("sub-*/**/*")):
        found += [file] if file.name.endswith(placing) or _OF_A_SITTING.search(file.name) else []
    return found


def describe_dataset(root: Path, out: Path) -> None:
    """First of all, so that a derivative is one while it grows."""
    _write(_at_the_top(root, out))


def finish_dataset(root: Path, out: Path, cleaned: Sequence[Path]) -> list[Path]:
    """For the recordings that have a clean copy. Returns the files that they share."""
    for path in (own for own in cleaned if bids_layout.suffix_of(own) == "meg"):
        _link_empty_rooms(path, root, out, cleaned)
    return _write(shared_files(root, out, cleaned))


def _write(files: dict[Path, Shared]) -> list[Path]:
    written = []
    for target, file in files.items():
        if (content := file.make and file.make()) == b"":
            continue
        written.append(target)
        if file.is_at(target):
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        with drafts_beside(target, [file.source]) as folder:
            if content is None:
                shutil.copyfile(file.source, folder / target.name)
            else:
                (folder / target.name).write_bytes(content)
    return written


def _at_the_top(root: Path, out: Path) -> dict[Path, Shared]:
    copied = (file for pattern in _AT_THE_TOP for file in root.glob(pattern) if file.is_file())
    return {
        out / DESCRIPTION: Shared(root / DESCRIPTION, partial(_description, root, out)),
        out / ".bidsignore": Shared(root / DESCRIPTION, _IGNORED.encode),
        **{out / file.name: Shared(file) for file in copied},
    }


def _description(root: Path, out: Path) -> bytes:
    stated = read_json(root / DESCRIPTION)
    links, link = stated.get("DatasetLinks"), _link_to(root, out)
    doi = {"DOI": stated["DatasetDOI"]} if stated.get("DatasetDOI") else {}
    content = {
        "Name": f"{stated.get('Name') or root.name}, with its bad channels repaired",
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        **{key: stated[key] for key in _CARRIED_OVER if key in stated},
        "GeneratedBy": [{"Name": "gpubad", "Version": __version__}],
        "SourceDatasets": [{"URL": f"bids:{_SOURCE}:", **doi}],
        "DatasetLinks": (links if isinstance(links, dict) else {}) | {_SOURCE: link},
    }
    return json_text(content)


def _link_to(root: Path, out: Path) -> str:
    """The way there, unless it leads through other folders, which may be named for people."""
    way = os.path.relpath(root, out) if out.is_relative_to(root.parent) else root.name
    return quote(os.fsencode(Path(way).as_posix()))


def _scans(file: Path, root: Path, out: Path, cleaned: Sequence[Path]) -> bytes:
    """mne-bids takes a recording's date from this table. It fails on a derivative's recording in
    parts that is listed, and takes the file's own date for one that is not."""
    columns, rows = read_table(file)
    stems = {os.path.relpath(path, file.parent).split(".")[0]: path for path in cleaned}
    folder, kept = out / file.parent.relative_to(root), {}
    for row in rows:
        if path := stems.get(str(Path(row.get("filename", ""))).split(".")[0]):
            clean = names.clean_path(path, root, out)
            if clean.exists():
                kept[clean] = row | {"filename": clean.relative_to(folder).as_posix()}
    return table_text(columns, kept.values()) if kept else b""


def _stimuli(path: Path, root: Path) -> Iterator[Path]:
    """The validator wants each file that an event names."""
    table, folder = bids_layout.sidecar_of(path, "events.tsv"), root / "stimuli"
    rows = []
    with suppress(OSError, ValueError):  # the recording's worker will say what is wrong
        rows = read_table(table)[1] if table and folder.is_dir() else []
    for name in {row.get("stim_file", NONE) for row in rows}:
        if (file := Path(os.path.normpath(folder / name))).is_relative_to(folder):
            yield file


def _coordinate_system(file: Path, root: Path) -> bytes:
    """The images that it refers to stay in the source."""
    relinked = _relinked(read_json(file), "IntendedFor", lambda own: _in_source(own, file, root))
    return json_text(relinked)


def _link_empty_rooms(path: Path, root: Path, out: Path, cleaned: Sequence[Path]) -> None:
    """To their clean copies, where they have one."""

    def link(target: str) -> str:
        if (room := root / target.removeprefix("bids::")) not in cleaned:
            return _in_source(target, path, root)
        clean = first_part(names.clean_path(room, root, out)).relative_to(out).as_posix()
        return f"bids::{clean}" if target.startswith("bids::") else clean

    rooms = _relinked(bids_layout.stated(path, "meg.json"), _EMPTY_ROOM, link).get(_EMPTY_ROOM)
    sidecar = names.clean_path(path, root, out).with_suffix(".json")
    if rooms and sidecar.exists():
        write_whole(sidecar, json_text(read_json(sidecar) | {_EMPTY_ROOM: rooms}))


def _relinked(stated: dict[str, Any], key: str, link: Callable[[str], str]) -> dict[str, Any]:
    if not (targets := stated.get(key)):
        return stated
    many = isinstance(targets, list)
    return stated | {key: [link(str(own)) for own in targets] if many else link(str(targets))}


def _in_source(target: str, near: Path, root: Path) -> str:
    """A path or URI in a sidecar of the source that lies at `near`, as seen from the derivative."""
    if re.match(r"\w+:", target):
        return target.replace("bids::", f"bids:{_SOURCE}:", 1)
    bases = (folder for folder in near.parents if folder.is_relative_to(root))
    found = next((base / target for base in bases if (base / target).exists()), root / target)
    return f"bids:{_SOURCE}:{os.path.relpath(found, root).replace(os.sep, '/')}"


def _electrode_description(table: Path, root: Path) -> bytes:
    """In a derivative, a table in a space must say what that space refers to."""
    stated: dict[str, Any] = {}
    for folder in (own for own in table.parents[::-1] if own.is_relative_to(root)):
        for file in sorted(folder.glob("*electrodes.json"), key=lambda own: len(entities(own))):
            stated |= read_json(file) if entities(file).items() <= entities(table).items() else {}
    system = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
    origin = (system if system.exists() else table).relative_to(root).as_posix()
    return json_text({"SpatialReference": f"bids:{_SOURCE}:{origin}"} | stated)
