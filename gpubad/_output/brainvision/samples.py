"""Writes BrainVision's data file in any of its layouts, and reads a recording back."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend.host import pack
from gpubad._common.writing import write_in_pieces
from gpubad._engine.progress import Progress
from gpubad._input.brainvision import stated_units
from gpubad._input.files import RECORDING_SUFFIXES
from gpubad._input.mne_files import read_with_mne
from gpubad._input.timeline import NEW_SEGMENT, Event
from gpubad._output.check import Found
from gpubad._output.rounding import Survey
from gpubad._output.tracks import Track


class Storage(NamedTuple):
    #: None for text.
    dtype: np.dtype | None = np.dtype("<f4")
    #: One channel after another, not one sample after another.
    by_channel: bool = False
    #: For text: the lines above the samples, and the decimal mark.
    above: bytes = b""
    point: str = "."


def write_samples(
    path: Path,
    track: Track,
    resolutions: np.ndarray,
    storage: Storage,
    progress: Progress,
    survey: Survey | None = None,
) -> None:
    """The track is in each channel's own unit. Every block is added to `survey`."""

    def encode(start: int, stop: int) -> tuple[int, Any, Survey | None]:
        block = track.read(start, stop)
        if storage.dtype is not None and storage.dtype.kind == "f" and not storage.by_channel:
            packed = pack(block, resolutions, storage.dtype)
            seen = survey and Survey.of_block(block, track.total, packed)
            return start, packed.columns.data, seen
        seen = survey and Survey.of_block(block, track.total)
        block /= resolutions[:, None]
        if storage.dtype is None:
            # Fifteen digits give back the source's own.
            lines = (" ".join(f"{own:.15g}" for own in row) for row in block.T.tolist())
            text = "".join(f"{line} \n" for line in lines)
            return start, text.replace(".", storage.point).encode(), seen
        stored = (np.rint(block) if storage.dtype.kind == "i" else block).astype(storage.dtype)
        return start, stored if storage.by_channel else np.ascontiguousarray(stored.T).data, seen

    progress.begin("writing")
    with open(path, "wb") as file, np.errstate(over="ignore"):
        file.write(storage.above)
        for start, stored, seen in track.map_blocks(encode, progress):
            if survey and seen:
                survey.merge(track.rows, seen)
            if not isinstance(stored, np.ndarray):
                write_in_pieces(file, stored)
                continue
            for row, values in enumerate(stored):
                file.seek((row * track.total + start) * stored.itemsize)
                file.write(values.tobytes())


def after_the_first(events: list[Event], sfreq: float) -> list[Event]:
    """Releases of MNE differ in whether the segment that begins a file is an annotation."""
    return [e for e in events if e.sample(sfreq) or not e.text.lower().startswith(NEW_SEGMENT)]


def read_back(path: Path) -> Found:
    raw = read_with_mne(path, {}, RECORDING_SUFFIXES).inst
    found = Found.of_raw(raw)
    scales = np.array([channel["range"] for channel in raw.info["chs"]])
    return found._replace(
        units=[unit for _, unit in sorted(stated_units(path).items())],
        read=lambda rows, start, stop: found.read(rows, start, stop) / scales[rows, None],
        events=after_the_first(list(found.events), raw.info["sfreq"]),
    )
