"""The files that a recording is read from, and a digest that knows them under any name."""

import glob
import hashlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._engine.recording import Recording
from gpubad._input import bids_layout, brainvision

# By a recording's suffix, those of the files with its stem that hold samples, markers or names.
_COMPANIONS = {
    ".set": (".fdt", ".dat"),
    ".vhdr": (".vmrk",),
    ".ahdr": (".eeg", ".amrk"),
    ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
    ".dat": (".dap", ".rs3", ".cef", ".ceo"),
    ".eeg": (".21E", ".PNT", ".LOG", ".21e", ".pnt", ".log"),
    ".lay": (".dat",),
    ".data": (".head",),
    ".easy": (".info",),
}
# A larger file is known by so many pieces of so many bytes.
_PIECES, _PIECE = 8, 1 << 14
_READ_WHOLE = 1 << 18


def _own_files(path: Path) -> list[Path]:
    files = sorted(path.rglob("[!.]*")) if path.is_dir() else [path]
    files += [path.with_suffix(suffix) for suffix in _COMPANIONS.get(path.suffix.lower(), ())]
    if path.suffix.lower() == ".vhdr" and path.is_file():
        header = brainvision.Sections.read(path)
        named = (header.get(brainvision.COMMON, key) for key in ("datafile", "markerfile"))
        files += [path.parent / name for name in named]
    return [file for file in dict.fromkeys(files) if file.is_file()]


def files_of(path: Path) -> list[Path]:
    """With the later parts of a FIF, and the sidecars of a BIDS dataset."""
    parts: set[Path] = set()
    if path.suffix == ".fif":
        stem = glob.escape(path.stem)
        for pattern in (f"{stem}-[0-9]*.fif", f"{stem.replace('_split-01', '_split-*')}.fif"):
            parts.update(path.parent.glob(pattern))
    others = [*sorted(parts - {path}), *bids_layout.sidecar_files(path)]
    return _own_files(path) + [file for file in others if file.is_file()]


def files_behind(paths: Iterable[Any]) -> list[Path]:
    """Of those recordings that are named and still there."""
    return [file for own in paths if own and os.path.exists(own) for file in files_of(Path(own))]


def input_files(recording: Recording) -> list[Path]:
    named = [] if recording.name is None else files_of(Path(recording.name))
    return [*named, *(Path(own) for own in getattr(recording.inst, "filenames", ()) if own)]


def file_digest(path: Path) -> str:
    """As quick for an hour as for a minute."""
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with open(path, "rb") as file:
        if size <= _READ_WHOLE:
            digest.update(file.read())
        else:
            for start in np.linspace(0, size - _PIECE, _PIECES, dtype=np.int64).tolist():
                file.seek(start)
                digest.update(file.read(_PIECE))
    return digest.hexdigest()[:24]


def recording_digest(path: Path) -> str:
    """Of its largest file, which has the samples; empty if there is none."""
    files = _own_files(path)
    return file_digest(max(files, key=lambda file: file.stat().st_size)) if files else ""
