"""Finds the recordings behind the paths that the user gave, and says what to call each."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from gpubad._cohort.contents import HIDDEN, TABLES, Contents
from gpubad._input.bids_layout import is_bids_root
from gpubad._input.files import RECORDING_SUFFIXES, TEXT_SUFFIXES

_FOLDER_FORMATS = (".ds", ".mff")
_NOT_RECORDINGS = re.compile(
    r"^(readme|license|changes)|_acq-(calibration|crosstalk)|(channels|electrodes|events|scans|participants|sessions)\.tsv$",
    re.IGNORECASE,
)


def find_recordings(paths: Sequence[Path], out: Path) -> dict[Path, str]:
    """Each with its path within the study. Files are taken as they are, even if missing, so that
    they fail by name; folders are searched."""
    found: dict[Path, str] = {}
    cohorts = {out}
    for path in (Path(os.path.abspath(path)) for path in paths):
        searched = is_searched(path)
        above = path if searched and len(paths) == 1 else path.parent
        for file in _search(path, cohorts) if searched else [path]:
            if not file.name.startswith("._"):  # what macOS knows about another file
                found.setdefault(file, file.relative_to(above).as_posix())
    # Whoever names nothing but another cohort's folder means its clean copies.
    found = _without_outputs(found, cohorts) or _without_outputs(found, {out})
    if not found:
        raise ValueError(
            f"No recordings in {', '.join(map(str, paths))}. "
            f"Known formats: {' '.join(RECORDING_SUFFIXES)}"
        )
    if len(set(found.values())) < len(found):
        study = os.path.commonpath(list(found))
        return {file: file.relative_to(study).as_posix() for file in found}
    return found


def is_searched(path: Path) -> bool:
    return path.is_dir() and path.suffix not in _FOLDER_FORMATS


def _without_outputs(found: dict[Path, str], cohorts: set[Path]) -> dict[Path, str]:
    outputs = {
        folder.resolve() / name for folder in cohorts for name in Contents.read(folder).files()
    }
    return {file: name for file, name in found.items() if not _is_output(file, outputs)}


def _is_output(file: Path, outputs: set[Path]) -> bool:
    is_table = file.name in TABLES and (file.parent / HIDDEN).is_dir()
    return is_table or not outputs.isdisjoint([file.parent.resolve() / file.name, file.resolve()])


def _search(folder: Path, cohorts: set[Path]) -> Iterator[Path]:
    """The output folders that it comes across are added to `cohorts`."""
    if (folder / HIDDEN).is_dir():
        cohorts.add(folder)
    if is_bids_root(folder):
        for kind in ("eeg", "meg", "ieeg"):
            patterns = (f"sub-*/{kind}/*_{kind}.*", f"sub-*/*/{kind}/*_{kind}.*")
            for path in sorted(path for pattern in patterns for path in folder.glob(pattern)):
                if _is_recording(path) and path.suffix not in TEXT_SUFFIXES:
                    yield path
        return
    for path in sorted(own for own in folder.iterdir() if not own.name.startswith(".")):
        if _is_recording(path):
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from _search(path, cohorts)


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


def labels(recordings: dict[Path, str]) -> dict[Path, str]:
    """File names, or paths within the study where names repeat."""
    names = {path: path.name for path in recordings}
    return names if len(set(names.values())) == len(names) else recordings
