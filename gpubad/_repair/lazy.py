"""A repaired recording as an MNE Raw that is computed block by block, as it is written."""

from collections.abc import Callable
from typing import Any

import mne
import numpy as np

from gpubad._engine.recording import Recording
from gpubad._spatial.geometry import is_placed

# About this many samples are held at a time.
_BLOCK = 1 << 22


class ComputedRaw(mne.io.BaseRaw):
    """`read(start, stop)` gives all channels of `info`, in SI units."""

    def __init__(
        self, info: Any, first: int, total: int, read: Callable[[int, int], np.ndarray]
    ) -> None:
        super().__init__(
            info,
            first_samps=(first,),
            last_samps=(first + total - 1,),
            raw_extras=({"read": read, "first": first},),
            buffer_size_sec=min(10.0, max(_BLOCK / len(info["ch_names"]), 1) / info["sfreq"]),
            verbose="error",
        )

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        read, first = self._raw_extras[fi]["read"], self._raw_extras[fi]["first"]
        step = max(1, _BLOCK // len(data))
        for begin in range(start, stop, step):
            end = min(stop, begin + step)
            data[:, begin - start : end - start] = read(begin - first, end - first)[idx]


def info_of(recording: Recording) -> Any:
    """A new Info for the recording. Electrodes that had no position get the ones that were used."""
    if recording.inst is not None:
        info = recording.inst.info.copy()
    else:
        types = [
            "misc" if row in recording.left_out and not is_placed(recording.positions[row]) else own
            for row, own in enumerate(recording.ch_types)
        ]
        info = mne.create_info(recording.ch_names, recording.sfreq, types, verbose="error")
    stored = np.array([channel["loc"][:3] for channel in info["chs"]])
    new = is_placed(recording.positions) & np.isin(
        info.get_channel_types(), ["eeg", "ecog", "seeg"]
    )
    if new.any() and not np.nan_to_num(stored[new]).any():
        sites = {info["ch_names"][row]: recording.positions[row] for row in np.flatnonzero(new)}
        montage = mne.channels.make_dig_montage(sites, coord_frame="head")
        info.set_montage(montage, on_missing="ignore", verbose="error")
    return info
