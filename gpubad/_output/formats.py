"""Chooses the writer by a file's name, and lets no file pass that does not read back right."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubad._backend.threads import thread_pool
from gpubad._common.errors import one_line
from gpubad._common.units import MEG_TYPES
from gpubad._common.writing import flushed_meanwhile
from gpubad._input.quiet import quiet
from gpubad._input.timeline import Event
from gpubad._output import description, fif_tags
from gpubad._output.check import Found, Mismatch, Promise, compare
from gpubad._output.repaired import Repaired

FORMATS = {".fif": "FIF", ".fif.gz": "FIF", ".edf": "EDF", ".bdf": "BDF", ".vhdr": "BrainVision"}


class Written(NamedTuple):
    #: Sentences on what the format could not hold, and on what else a user should know.
    losses: list[str]
    notes: list[str]
    #: When each run of the source begins in the file, and the file's length, in seconds.
    starts: np.ndarray
    seconds: float
    sfreq: float
    #: The file's annotations, as MNE reads them.
    events: list[Event]
    names: list[str]


def format_of(path: Path) -> str:
    ending = path.suffix.lower() if path.suffix in (".EDF", ".BDF") else path.name
    found = next((name for end, name in FORMATS.items() if ending.endswith(end)), None)
    if found is None:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(FORMATS)}.")
    return found


def check_format(path: Path, ch_types: list[str], epoched: bool) -> None:
    name = format_of(path)
    if name != "FIF" and (epoched or set(ch_types) & set(MEG_TYPES)):
        raise ValueError(f"{name} cannot hold {'epochs' if epoched else 'MEG'}. Write a .fif file.")


def files_named(path: Path, samples: int = 0) -> list[Path]:
    """Those that a recording is written to, if it has so many `samples` over all channels."""
    if format_of(path) == "BrainVision":
        return [path, path.with_suffix(".vmrk"), path.with_suffix(".eeg")]
    most = np.dtype(float).itemsize * samples // fif_tags.PART_BYTES * (format_of(path) == "FIF")
    return [path, *(fif_tags.later_part(path, number) for number in range(1, most + 1))]


def files_present(path: Path) -> list[Path]:
    """Those that a recording has been written to."""
    parts = (fif_tags.later_part(path, number) for number in itertools.count(1))
    later = itertools.takewhile(Path.exists, parts) if format_of(path) == "FIF" else ()
    return [*filter(Path.exists, files_named(path)), *later]


def write(repaired: Repaired, path: Path) -> Written:
    """`path` is a draft, which the caller must not keep if this raises."""
    from gpubad._output import fif
    from gpubad._output.brainvision import write as brainvision
    from gpubad._output.edf import write as edf

    name = format_of(path)
    with quiet(), thread_pool(), flushed_meanwhile(path.parent):
        promise = {"FIF": fif, "BrainVision": brainvision}.get(name, edf).write(repaired, path)
        repaired.progress.begin(f"checking {path.name}")
        fastest = max(promise.tracks, key=lambda track: track.sfreq)
        try:
            found = _read_back(promise)
            compare(promise, found, repaired.triggers, repaired.progress)
            losses = _lost_description(repaired, promise, found)
        except Mismatch as error:
            raise ValueError(
                f"{path.name} was not written, because it did not read back right: {error}. "
                f"Another format than {name} may hold this recording."
            ) from error
    return Written(
        [*repaired.recording.unread, *promise.losses, *losses],
        promise.notes + ([] if promise.is_copy else description.about_units(repaired)),
        repaired.timeline.clock if promise.placement is None else promise.placement.starts,
        fastest.total / fastest.sfreq,
        fastest.sfreq,
        list(found.events),
        found.names,
    )


def _read_back(promise: Promise) -> Found:
    try:
        return promise.read_back()
    except MemoryError:
        raise
    except Exception as error:
        raise Mismatch(f"it cannot be opened ({one_line(error)})") from error


def _lost_description(repaired: Repaired, promise: Promise, found: Found) -> list[str]:
    """By what MNE finds in the file, so that this holds for any release of it."""
    info = promise.info or repaired.info
    layout = description.lost_layout(info, found.info)
    details = description.lost_details(info, found.info)
    if promise.is_copy:
        layout, details = description.lost_marks(info, found.info), []
    return details if repaired.in_dataset else layout + details
