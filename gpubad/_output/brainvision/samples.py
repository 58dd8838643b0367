"""Writes BrainVision's data file in any of its layouts, and reads a recording back."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubad._engine.progress import Progress
from gpubad._input.brainvision import stated_units
from gpubad._input.files import RECORDING_SUFFIXES
from gpubad._input.mne_files import read_with_mne
from gpubad._input.timeline import NEW_SEGMENT, Event
from gpubad._output.check import Found
from gpubad._output.tracks import Track

BINARY = {"INT_16": "<i2", "INT_32": "<i4", "IEEE_FLOAT_32": "<f4"}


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
    look: Callable[[np.ndarray, np.ndarray], None] = lambda rows, block: None,
) -> None:
    """The track is in each channel's own unit. `look` sees every block."""
    progress.begin("writing")
    with open(path, "wb") as file, np.errstate(over="ignore"):
        file.write(storage.above)
        for start, stop in track.blocks(progress):
            block = track.read(start, stop)
            look(track.rows, block)
            block /= resolutions[:, None]
            if storage.dtype is None:
                # Fifteen digits give back the source's own.
                lines = (" ".join(f"{own:.15g}" for own in row) for row in block.T.tolist())
                file.write(
                    "".join(f"{line} \n" for line in lines).replace(".", storage.point).encode()
                )
                continue
            stored = (np.rint(block) if storage.dtype.kind == "i" else block).astype(storage.dtype)
            if not storage.by_channel:
                file.write(np.ascontiguousarray(stored.T).data)
                continue
            for row, values in enumerate(stored):
                file.seek((row * track.total + start) * stored.itemsize)
                file.write(values.tobytes())


def after_the_first(events: list[Event], sfreq: float) -> list[Event]:
    """Releases of MNE differ in whether the segment that begins a file is an annotation."""
    return [e for e in events if e.sample(sfreq) or not e.text.lower().startswith(NEW_SEGMENT)]


def read_back(path: Path) -> Found:
    raw = read_with_mne(path, {}, RECORDING_SUFFIXES)
    found = Found.of_raw(raw)
    scales = np.array([channel["range"] for channel in raw.info["chs"]])
    return found._replace(
        units=[unit for _, unit in sorted(stated_units(path).items())],
        read=lambda rows, start, stop: found.read(rows, start, stop) / scales[rows, None],
        events=after_the_first(list(found.events), raw.info["sfreq"]),
    )
