"""What the recordings of a derivative share: its description, scans, electrodes and stimuli."""

import filecmp
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gpubad._common.version import __version__
from gpubad._common.writing import drafts_beside, write_whole
from gpubad._input import bids_layout
from gpubad._input.bids_layout import entities, read_json
from gpubad._output.bids import names
from gpubad._output.bids.tables import NONE, json_text, read_table, table_text
from gpubad._output.fif_tags import first_part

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


def describe_dataset(root: Path, out: Path) -> None:
    """Refuses a folder that holds any other dataset, such as the source itself."""
    description = out / "dataset_description.json"
    foreign = description.exists() and b'"gpubad"' not in description.read_bytes()
    if foreign or out.samefile(root):
        raise ValueError(f"{out} holds another dataset. Choose a new --out for the derivative.")
    stated = read_json(root / description.name)
    links = stated.get("DatasetLinks")
    content = {
        "Name": f"{stated.get('Name') or root.name}, with its bad channels repaired",
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        **{key: stated[key] for key in _CARRIED_OVER if key in stated},
        "GeneratedBy": [{"Name": "gpubad", "Version": __version__}],
        "SourceDatasets": [{"URL": root.as_uri()}],
        "DatasetLinks": (links if isinstance(links, dict) else {})
        | {_SOURCE: Path(os.path.relpath(root, out)).as_posix()},
    }
    write_whole(description, json_text(content))
    write_whole(out / ".bidsignore", _IGNORED)
    for file in (own for pattern in _AT_THE_TOP for own in root.glob(pattern)):
        _copy(file, root, out)


def finish_dataset(root: Path, out: Path, cleaned: Sequence[Path]) -> None:
    """`cleaned` are the source's recordings that have a clean copy."""
    folders = {folder for path in cleaned for folder in path.parents if folder.is_relative_to(root)}
    for file in (own for folder in sorted(folders) for own in folder.iterdir()):
        if file.name.startswith("."):
            continue
        if file.name.endswith("_scans.tsv"):
            _scans(file, root, out, cleaned)
        elif _OF_A_SITTING.search(file.name):
            _copy(file, root, out)
    for file in {own for path in cleaned for own in _stimuli(path, root)}:
        _copy(file, root, out)
    for path in (own for own in cleaned if bids_layout.suffix_of(own) == "meg"):
        _link_empty_rooms(path, root, out, cleaned)
    tables = {own for path in cleaned for own in bids_layout.sidecars(path, "electrodes.tsv")}
    for file in {own for path in cleaned for own in bids_layout.sidecars(path, "coordsystem.json")}:
        write_whole(_twin(file, root, out), json_text(_coordinate_system(file, root)))
    for file in sorted(tables):
        _copy(file, root, out)
        target = _twin(file, root, out).with_suffix(".json")
        write_whole(target, json_text(_electrode_description(file, root)))


def _twin(file: Path, root: Path, out: Path) -> Path:
    target = out / file.relative_to(root)
    target.parent.mkdir(parents=True, exist_ok=True)
    return target


def _copy(file: Path, root: Path, out: Path) -> None:
    if not file.is_file():
        return
    target = _twin(file, root, out)
    if not (target.exists() and filecmp.cmp(file, target)):
        with drafts_beside(target) as folder:
            shutil.copyfile(file, folder / target.name)


def _scans(file: Path, root: Path, out: Path, cleaned: Sequence[Path]) -> None:
    """mne-bids takes a recording's date from this table. It fails on a derivative's recording in
    parts that is listed, and takes the file's own date for one that is not."""
    columns, rows = read_table(file)
    stems = {os.path.relpath(path, file.parent).split(".")[0]: path for path in cleaned}
    target, kept = _twin(file, root, out), {}
    for row in rows:
        if path := stems.get(str(Path(row.get("filename", ""))).split(".")[0]):
            clean = names.clean_path(path, root, out)
            if clean.exists():
                kept[clean] = row | {"filename": clean.relative_to(target.parent).as_posix()}
    if kept:
        write_whole(target, table_text(columns, kept.values()))
    else:
        target.unlink(missing_ok=True)  # an earlier run's


def _stimuli(path: Path, root: Path) -> Iterator[Path]:
    """The validator wants each file that an event names."""
    table, folder = bids_layout.sidecar_of(path, "events.tsv"), root / "stimuli"
    for name in {row.get("stim_file", NONE) for row in (read_table(table)[1] if table else ())}:
        if (file := Path(os.path.normpath(folder / name))).is_relative_to(folder):
            yield file


def _coordinate_system(file: Path, root: Path) -> dict[str, Any]:
    """The images that it refers to stay in the source."""
    return _relinked(read_json(file), "IntendedFor", lambda own: _in_source(own, file, root))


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


def _electrode_description(table: Path, root: Path) -> dict[str, Any]:
    """In a derivative, a table in a space must say what that space refers to."""
    stated: dict[str, Any] = {}
    for folder in (own for own in table.parents[::-1] if own.is_relative_to(root)):
        for file in sorted(folder.glob("*electrodes.json"), key=lambda own: len(entities(own))):
            stated |= read_json(file) if entities(file).items() <= entities(table).items() else {}
    system = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
    origin = (system if system.exists() else table).relative_to(root).as_posix()
    return {"SpatialReference": f"bids:{_SOURCE}:{origin}"} | stated
