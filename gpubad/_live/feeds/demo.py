"""A simulated sitting, in which electrodes fail and are mended."""

import numpy as np

from gpubad._engine.recording import Recording
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._input.positions import from_standard_names
from gpubad._simulate.faults import plant
from gpubad._simulate.healthy import healthy_eeg
from gpubad._spatial.geometry import fit_origin

SECONDS, _SFREQ, _SEVERITY = 90, 250.0, 0.9
_CAP = (
    *("Fp1", "Fp2", "AF3", "AF4", "F7", "F3", "Fz", "F4", "F8", "FC5", "FC1", "FC2", "FC6", "T7"),
    *("C3", "Cz", "C4", "T8", "CP5", "CP1", "CP2", "CP6", "P7", "P3", "Pz", "P4", "P8", "PO3"),
    *("PO4", "O1", "Oz", "O2"),
)
#: The electrodes, their fault, and the seconds at which it begins and is mended.
SCENE = (
    (("C3",), "mains", 0, 14),
    (("P4",), "hiss", 7, 24),
    (("F8",), "flat", 12, 32),
    (("O1", "Oz", "O2"), "unplugged", 42, 58),
    (("FC2",), "loud", 50, 66),
    (("T7",), "mains", 70, 80),
)


def sitting() -> Recording:
    positions, _ = from_standard_names(list(_CAP), np.arange(len(_CAP)))
    directions = positions - fit_origin(positions)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    rng = np.random.default_rng(0)
    data = healthy_eeg(rng, directions, _SFREQ, round(SECONDS * _SFREQ))
    for names, kind, start, stop in SCENE:
        spoiled = data[:, round(start * _SFREQ) : round(stop * _SFREQ)]
        plant(spoiled, _SFREQ, kind, [_CAP.index(name) for name in names], _SEVERITY, rng)
    return load_recording(data, Description(_SFREQ, positions, _CAP, units="V"))
