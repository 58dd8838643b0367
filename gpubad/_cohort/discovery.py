"""Finds the recordings behind the paths that the user gave, and names their outputs."""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from gpubad._input.bids_layout import entities, is_bids_root
from gpubad._input.files import RECORDING_SUFFIXES, TEXT_SUFFIXES

_FOLDER_FORMATS = (".ds", ".mff")
_NOT_RECORDINGS = re.compile(
    r"^(readme|license|changes)|_acq-(calibration|crosstalk)|(channels|electrodes|events|scans|participants|sessions)\.tsv$",
    re.IGNORECASE,
)


def find_recordings(paths: Sequence[Path], out: Path) -> list[Path]:
    """Files as they are, even if missing, so that they fail by name; folders are searched."""
    found: list[Path] = []
    for path in paths:
        found += (
            _search(path, out.resolve())
            if path.is_dir() and path.suffix not in _FOLDER_FORMATS
            else [path]
        )
    if not found:
        raise ValueError(
            f"No recordings in {', '.join(map(str, paths))}. "
            f"Known formats: {' '.join(RECORDING_SUFFIXES)}"
        )
    return list(dict.fromkeys(Path(os.path.abspath(path)) for path in found))


def _search(folder: Path, out: Path) -> Iterator[Path]:
    if is_bids_root(folder):
        for kind in ("eeg", "meg", "ieeg"):
            candidates = sorted(
                [
                    *folder.glob(f"sub-*/{kind}/*_{kind}.*"),
                    *folder.glob(f"sub-*/*/{kind}/*_{kind}.*"),
                ]
            )
            yield from (
                path
                for path in candidates
                if _is_recording(path) and path.suffix not in TEXT_SUFFIXES
            )
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.resolve() in (out, out / "summary.csv"):
            continue
        if _is_recording(path):
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from _search(path, out)


def _is_recording(path: Path) -> bool:
    name = path.name.lower()
    first_part = re.sub(r"-\d+\.fif$", ".fif", path.name)
    continuation = re.search(r"_split-(?!0*1_)\d+", name) or (
        first_part != path.name and path.with_name(first_part).exists()
    )
    right_kind = not path.is_dir() or path.suffix in _FOLDER_FORMATS
    return (
        name.endswith(RECORDING_SUFFIXES)
        and right_kind
        and not continuation
        and not _NOT_RECORDINGS.search(name)
    )


def sittings(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """By folder, and within one by the BIDS subject and session in the names."""
    found: dict[tuple[object, ...], list[Path]] = {}
    for path in paths:
        named = entities(path)
        found.setdefault((path.parent, named.get("sub"), named.get("ses")), []).append(path)
    return [tuple(own) for own in found.values()]


def output_stem(path: Path) -> str:
    """Readable, safe in a URL, and different for equal names in different folders."""
    readable = re.sub(r"[^A-Za-z0-9_-]+", "_", path.stem)[:80]
    return f"{readable}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:8]}"


def labels(paths: Sequence[Path]) -> list[str]:
    """File names, or paths from the common folder where names repeat."""
    names = [path.name for path in paths]
    if len(set(names)) == len(names):
        return names
    return [os.path.relpath(path, os.path.commonpath(paths)) for path in paths]
