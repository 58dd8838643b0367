"""The recordings of each side of the judge, with every class of sensor."""

import json
import zlib
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path

import mne
import numpy as np
import scipy.io

import gpubad
from benchmarks import heads, recordings

#: By recording, the channels that two peers flag or MNE finds bridged, and what 865d296 found.
KNOWN = Path(__file__).with_name("known_faults.json")
SECONDS = 60
# The double banana, of which each chain is a row.
CHAINS = ("Fp1 F7 T7 P7 O1", "Fp2 F8 T8 P8 O2", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fz Cz Pz")


@dataclass(frozen=True)
class Subject:
    name: str
    data: np.ndarray
    sfreq: float
    #: What makes the fields of added activity. Contacts have none.
    head: heads.Head | None
    #: The arguments that describe it to `detect`.
    options: dict
    #: Rows that were bad before anything was planted.
    excused: frozenset[int] = frozenset()

    def detect(self, data: np.ndarray | None = None) -> gpubad.Result:
        return gpubad.detect(self.data if data is None else data, self.sfreq, **self.options)

    def generator(self, *purpose: object) -> np.random.Generator:
        return np.random.default_rng(zlib.crc32(repr((self.name, *purpose)).encode()))


@cache
def known() -> dict[str, dict]:
    return json.loads(KNOWN.read_text())


def scalp(name: str, seconds: float | None = SECONDS) -> Subject:
    raw = recordings.load(name, seconds)
    positions = heads.positions_of(raw.info)
    excused = frozenset(raw.ch_names.index(own) for own in known()[name]["peers"])
    head, options = heads.under_cap(positions), {"positions": positions}
    return Subject(name, raw.get_data(), raw.info["sfreq"], head, options, excused)


def unplaced(name: str) -> Subject:
    return replace(scalp(name), options={})


def bipolar_pairs(positions: np.ndarray) -> np.ndarray:
    """(channels, 2): the electrodes that are nearest to the sites of the double banana."""
    sites = [chain.split() for chain in CHAINS]
    names = sorted({site for chain in sites for site in chain})
    info = mne.create_info(names, 100, "eeg").set_montage("colin27_1005")
    apart = np.linalg.norm(heads.positions_of(info)[:, None] - positions, axis=-1)
    row = dict(zip(names, apart.argmin(axis=1), strict=True))
    pairs = {(row[a], row[b]) for own in sites for a, b in pairwise(own)}
    return np.array(sorted(pair for pair in pairs if pair[0] != pair[1]))


def bipolar(name: str) -> Subject:
    whole = scalp(name)
    assert whole.head is not None
    first, second = bipolar_pairs(whole.head.positions).T
    lead_field = whole.head.lead_field[:, first] - whole.head.lead_field[:, second]
    head = heads.Head(whole.head.positions[np.array([first, second])].mean(axis=0), lead_field)
    spoiled = np.isin([first, second], list(whole.excused)).any(axis=0)
    data, excused = whole.data[first] - whole.data[second], frozenset(np.flatnonzero(spoiled))
    return Subject(name, data, whole.sfreq, head, {}, excused)


def simulated(name: str) -> Subject:
    """Named for one of MNE's montages, or for a helmet and a type of sensor."""
    system, _, ch_type = name.partition(" ")
    head = heads.under_helmet(system, ch_type) if ch_type else heads.under_montage(name)
    data = heads.at_rest(head, 250, 250 * 40, np.random.default_rng(zlib.crc32(name.encode())))
    options = {"positions": head.positions, "ch_types": ch_type or "eeg"}
    return Subject(name, data * (1e-13 if ch_type else 1e-5), 250, head, options)


def real_meg(ch_type: str) -> Subject:
    raw = mne.io.read_raw(recordings.RECORDINGS / "dense/neuromag-sample_raw.fif", preload=True)
    raw.apply_proj().pick(ch_type).drop_channels("MEG 2443", on_missing="ignore")
    head = heads.in_helmet(raw.info)
    options = {"positions": head.positions, "ch_types": ch_type}
    return Subject(ch_type, raw.get_data(), raw.info["sfreq"], head, options)


def contacts(name: str) -> Subject:
    path = recordings.RECORDINGS / "other-systems" / name
    if path.suffix == ".mat":
        (stored,) = (x for x in scipy.io.loadmat(path).values() if np.ndim(x) == 2)
        return Subject(name, stored.T.astype(float), 400, None, {"ch_types": "ecog"})
    left_out, raw = gpubad.detect(path, method="basic").left_out, mne.io.read_raw(path)
    data = np.delete(raw.get_data(), list(left_out), axis=0)
    return Subject(name, data, raw.info["sfreq"], None, {"ch_types": "ecog"})


def _each(make: object, *names: str) -> list[tuple]:
    return [(make, name) for name in names]


_FEW = {
    "held-out": ("S008R03.edf", "other-systems/Subject02_1.edf", "other-systems/biosemi32.edf"),
    "tuning": ("S022R03.edf", "other-systems/Subject20_1.edf", "eeglab_data.set"),
}
#: By side and class of sensor: how each subject is made, and its name.
CLASSES = {
    "held-out": {
        "without positions": _each(unplaced, *_FEW["held-out"], "other-systems/NDS002_Rest.set"),
        "bipolar": _each(bipolar, *_FEW["held-out"]),
        "dense caps": [
            *_each(scalp, "dense/biosemi128-faces.edf"),
            *_each(simulated, "biosemi256", "EGI_256"),
        ],
        "MEG": [*_each(real_meg, "mag", "grad"), *_each(simulated, "ctf275 mag")],
        "contacts": _each(contacts, "seeg.edf", "sz3_pre_clean.mat", "sz3_ict_clean.mat"),
    },
    "tuning": {
        "without positions": _each(unplaced, *_FEW["tuning"]),
        "bipolar": _each(bipolar, *_FEW["tuning"]),
        "dense caps": _each(simulated, "biosemi128"),
        "MEG": _each(simulated, "neuromag grad", "ctf151 mag"),
        "contacts": _each(contacts, "ecog.edf", "sz1_ict_clean.mat"),
    },
}


def freeze() -> None:
    """Writes `KNOWN`. Run it only for a recording that is new, and with 865d296."""
    from benchmarks.accuracy.detectors import already_bad

    found = known() if KNOWN.exists() else {}
    for name in sorted(recordings.SCALP - found.keys()):
        raw = recordings.load(name)
        result = gpubad.detect(raw)
        bridged = set(result.by_criterion["bridged"])
        by_peers = already_bad(recordings.load(name, SECONDS))
        found[name] = {
            "peers": [raw.ch_names[row] for row in sorted(by_peers)],
            "bad": [raw.ch_names[row] for row in result.bads if row not in bridged],
            "episodes": {
                raw.ch_names[row]: [[round(a), round(b)] for a, b in spans]
                for row, spans in result.episodes.items()
                if row not in result.bads
            },
        }
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in sorted(found.items()))
    KNOWN.write_text("{\n" + ",\n".join(lines) + "\n}\n")
