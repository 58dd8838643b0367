"""The recordings, and the faults that are injected into them."""

import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

import gpubad
from gpubad._front.faults import KINDS, PAIRED, plant
from gpubad._input.positions import resolve_positions
from gpubad._spatial.geometry import distances

RECORDINGS = Path(os.environ.get("GPUBAD_RECORDINGS", "../shared/recordings"))
SETS = {
    "held-out": ("S002R01.edf", "S002R02.edf", "S002R03.edf"),
    "tuning": (
        *("S001R01.edf", "S001R02.edf", "S001R03.edf"),
        *("S004R01.edf", "S004R02.edf", "S004R04.edf", "eeglab_data.set"),
    ),
    "simulated": ("19x1000", "32x2048", "128x500", "256x250"),
}


@dataclass
class Case:
    kind: str
    raw: mne.io.BaseRaw
    #: Each fault is found if any of its channels is flagged; only a bridge has two.
    faults: list[set[int]]


def load(name: str) -> mne.io.BaseRaw:
    """A shared recording, or a healthy simulation named CHANNELSxRATE."""
    if "." not in name:
        channels, rate = map(int, name.split("x"))
        return gpubad.simulate(channels, rate, 30, faults=(), seed=1000 + channels).to_raw()
    raw = mne.io.read_raw(RECORDINGS / name, preload=True)
    raw.drop_channels([channel for channel in raw.ch_names if "EOG" in channel])
    if not raw.info["dig"]:
        positions = resolve_positions("standard_1005", raw.ch_names, len(raw.ch_names))
        sites = dict(zip(raw.ch_names, positions, strict=True))
        raw.set_montage(mne.channels.make_dig_montage(sites, coord_frame="head"))
    return raw.set_annotations(None)


def inject(name: str, raw: mne.io.BaseRaw, avoid: set[int]) -> Iterator[Case]:
    """One copy for each kind, and two with mixed kinds; a tenth of the channels, mild to gross."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    apart = distances(np.array([channel["loc"][:3] for channel in raw.info["chs"]]))
    count = max(2, round(len(apart) / 10))
    for kind in (*KINDS, "mixed", "mixed"):
        data, faults = raw.get_data(), []
        free = ~np.isin(range(len(data)), list(avoid))
        for severity in np.linspace(0, 1, -(-count // 2) if kind in PAIRED else count):
            channel = int(rng.choice(np.flatnonzero(free)))
            free[channel] = False
            own = str(rng.choice(KINDS)) if kind == "mixed" else kind
            partners = np.where(free, apart[channel], np.nan)
            touched = plant(data, raw.info["sfreq"], own, channel, severity, rng, partners)
            free[touched] = False
            faults += [set(touched)] if own == "bridged" else [{row} for row in touched]
        yield Case(kind, mne.io.RawArray(data, raw.info), faults)
