"""Tells whether a stored result still belongs to its recording and options."""

import glob
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpubad._backend import is_array, to_numpy
from gpubad._common.version import __version__
from gpubad._input import bids_layout, brainvision

# Files that hold the samples or markers of a recording with the same stem.
_COMPANIONS = (".fdt", ".eeg", ".vmrk", ".dat", ".dpa", ".dpo", ".cef", ".ceo")


def files_of(path: Path) -> list[Path]:
    """Every file that the recording is read from."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    files += [
        base.with_suffix(suffix) for suffix in _COMPANIONS for base in (path, Path(f"{path}.x"))
    ]
    if path.suffix == ".fif":
        stem = glob.escape(path.stem)
        files += sorted(
            {
                *path.parent.glob(f"{stem}-[0-9]*.fif"),
                *path.parent.glob(f"{stem.replace('_split-01', '_split-*')}.fif"),
            }
        )
    if path.suffix.lower() == ".vhdr" and path.is_file():
        header = brainvision.Sections.read(path)
        named = (header.get(brainvision.COMMON, key) for key in ("datafile", "markerfile"))
        files += [path.parent / name for name in named if path.parent / name not in files]
    files += bids_layout.sidecar_files(path)
    return [file for file in files if file.is_file()]


def file_fingerprint(path: Path) -> list[list[Any]]:
    return [[file.name, file.stat().st_size, file.stat().st_mtime_ns] for file in files_of(path)]


def options_fingerprint(options: Mapping[str, Any]) -> str:
    def spelled(value: Any) -> Any:
        if is_array(value):
            return to_numpy(value).tolist()
        if hasattr(value, "get_positions"):
            return value.get_positions()
        return (
            os.fspath(value)
            if isinstance(value, os.PathLike)
            else [type(value).__qualname__, getattr(value, "__dict__", None) or repr(value)]
        )

    positions = options.get("positions")
    is_file = isinstance(positions, str | os.PathLike) and Path(positions).is_file()
    stamp = hashlib.sha256(Path(str(positions)).read_bytes()).hexdigest() if is_file else None
    return json.dumps([__version__, stamp, sorted(options.items())], default=spelled)
