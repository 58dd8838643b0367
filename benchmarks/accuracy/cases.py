"""The ways in which a cap is made to fail."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import mne
import numpy as np

from gpubad._simulate.faults import KINDS, PAIRED, plant, plant_pair
from gpubad._spatial.geometry import distances

SINGLE_KINDS = tuple(kind for kind in KINDS if kind not in ("unplugged", "floating"))
GROUP_KINDS = ("unplugged", "floating", "mains", "hiss", "weak", "loud")
# With most of the cap weak or loud, only the units could tell the healthy side.
_MAJORITY_KINDS = GROUP_KINDS[:4]
ROWS = {
    "single": "Single electrodes, throughout",
    "group": "10 to 40% of the cap, side by side or on one connector",
    "partway": "One electrode, for the last 30 to 45% of the time",
    "average": "Single electrodes, then an average reference",
    "majority": "55 to 75% of the cap",
    "group partway": "10 to 40% of the cap, for the last 30 to 45% of the time",
    "filtered": "Single electrodes, then a 1 to 40 Hz filter",
}


@dataclass
class Case:
    row: str
    kind: str
    raw: mne.io.BaseRaw
    #: Each fault is found if any of its channels is flagged; only a bridge has two.
    faults: list[set[int]]


def count(case: Case, flagged: set[int], excused: set[int]) -> np.ndarray:
    """Found, missed and false."""
    faults = [fault for fault in case.faults if not fault <= excused]
    found = sum(bool(fault & flagged) for fault in faults)
    return np.array([found, len(faults) - found, len(flagged - excused.union(*case.faults))])


class _Injector:
    def __init__(self, name: str, raw: mne.io.BaseRaw, avoid: set[int], seed: int) -> None:
        self.raw, self.sfreq = raw, raw.info["sfreq"]
        self.rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
        self.apart = distances(np.array([channel["loc"][:3] for channel in raw.info["chs"]]))
        self.healthy = ~np.isin(range(len(self.apart)), list(avoid))

    def case(self, row: str, kind: str, side_by_side: bool = False) -> Case:
        data = self.raw.get_data()
        partway = row.endswith("partway")
        spoiled = data[:, round(self.rng.uniform(0.55, 0.7) * data.shape[1]) * partway :]
        if row in ("group", "group partway", "majority"):
            share = self.rng.uniform(*((0.55, 0.75) if row == "majority" else (0.1, 0.4)))
            faults = self.group(spoiled, kind, share, side_by_side)
        elif partway:
            faults = self.singles(spoiled, kind, self.rng.random(1))
        else:
            count = max(2, round(len(data) / 10))
            count = -(-count // 2) if kind in PAIRED else count
            faults = self.singles(spoiled, kind, (np.arange(count) + self.rng.random()) / count)
        if row == "average":
            data -= data.mean(axis=0)
        if row == "filtered":
            data = mne.filter.filter_data(data, self.sfreq, 1.0, 40.0)
        return Case(row, kind, mne.io.RawArray(data, self.raw.info), faults)

    def singles(self, data: np.ndarray, kind: str, severities: np.ndarray) -> list[set[int]]:
        free, faults = self.healthy.copy(), []
        for severity in severities:
            channel = int(self.rng.choice(np.flatnonzero(free)))
            free[channel] = False
            if kind not in PAIRED:
                plant(data, self.sfreq, kind, [channel], severity, self.rng)
                faults.append({channel})
                continue
            distance = np.where(free, self.apart[channel], np.nan)
            partner = plant_pair(data, self.sfreq, kind, channel, severity, self.rng, distance)
            free[partner] = False
            faults += [{channel, partner}] if kind == "bridged" else [{channel}, {partner}]
        return faults

    def group(
        self, data: np.ndarray, kind: str, share: float, side_by_side: bool
    ) -> list[set[int]]:
        count = max(2, round(share * len(data)))
        if side_by_side:
            channels = np.argsort(self.apart[self.rng.integers(len(data))])[:count]
        else:
            channels = self.rng.integers(len(data) - count + 1) + np.arange(count)
        plant(data, self.sfreq, kind, channels.tolist(), self.rng.random(), self.rng)
        return [{channel} for channel in channels.tolist()]


def inject(name: str, raw: mne.io.BaseRaw, avoid: set[int], seed: int = 0) -> Iterator[Case]:
    """One spoiled copy for each row and kind. Single faults spare the channels in `avoid`."""
    injector = _Injector(name, raw, avoid, seed)
    for row in ("single", "partway", "average", "filtered"):
        for case in (injector.case(row, kind) for kind in SINGLE_KINDS):
            if row != "filtered" or case.kind not in ("mains", "drift"):  # the filter cures those
                yield case
    for row in ("group", "majority", "group partway"):
        for kind in _MAJORITY_KINDS if row == "majority" else GROUP_KINDS:
            yield from (injector.case(row, kind, side_by_side) for side_by_side in (True, False))
