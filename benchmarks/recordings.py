"""The real recordings, and which of them may be used for tuning."""

import os
from pathlib import Path

import mne
import numpy as np

from gpubad._input.assemble import load_recording
from gpubad._input.description import Description

RECORDINGS = Path(os.environ.get("GPUBAD_RECORDINGS", "../shared/recordings"))


def _other(*names: str) -> tuple[str, ...]:
    return tuple(f"other-systems/{name}" for name in names)


# No subject is in both sets, and the last two systems are not in the tuning set at all.
SETS = {
    "held-out": (
        *(f"S0{subject:02}R03.edf" for subject in (8, 12, 16, 20, 24)),
        *_other("Subject02_1.edf", "Subject04_1.edf", "NDS002_Rest.set"),
        *_other("eyes-closed31.edf", "biosemi32.edf"),
    ),
    "tuning": (
        *("S001R01.edf", "S001R02.edf", "S004R04.edf", "eeglab_data.set"),
        *(f"S0{subject:02}R03.edf" for subject in (2, 6, 10, 14, 18, 21, 22)),
        *_other("Subject00_1.edf", "Subject01_1.edf", "Subject20_1.edf"),
        *_other("NDS001_Rest.set", "CGS03_Rest.set", "neonatal19.edf"),
    ),
}
#: Further people. The judge counts their flags, and those of the tuning side are trained on.
MORE = {
    "held-out": (
        *(f"more-subjects/Subject{subject}_2.edf" for subject in (12, 14, 16)),
        "more-subjects/NDS007_Rest.set",
    ),
    "tuning": (
        *("S001R03.edf", "S002R01.edf", "S002R02.edf", "S004R01.edf", "S004R02.edf"),
        *(f"more-subjects/Subject{subject:02}_2.edf" for subject in (6, 8, 10)),
        *(f"more-subjects/NDS00{subject}_Rest.set" for subject in (3, 5)),
    ),
}
_FACES = "dense/biosemi128-faces.edf"
SCALP = {_FACES, *(name for own in (SETS, MORE) for names in own.values() for name in names)}


def load(name: str, seconds: float | None = None) -> mne.io.BaseRaw:
    """The scalp electrodes of a shared recording, with their positions."""
    path = RECORDINGS / name
    table = path.with_suffix(".tsv") if name == _FACES else None
    recording = load_recording(path, Description(positions=table))
    rows = recording.groups()["eeg"]
    rows = rows[np.isfinite(recording.positions[rows, 0])]
    total = recording.source.shape[2]
    stop = total if seconds is None else min(total, round(seconds * recording.sfreq))
    names = [recording.ch_names[row] for row in rows]
    info = mne.create_info(names, recording.sfreq, "eeg")
    sites = dict(zip(names, recording.positions[rows], strict=True))
    info.set_montage(mne.channels.make_dig_montage(sites, coord_frame="head"))
    return mne.io.RawArray(recording.source.read(rows, 0, stop)[0] * recording.unit, info)
