"""Faults that `auto` has no name for, and brain activity that it must leave alone."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping

import mne
import numpy as np
import scipy.io

import gpubad
from benchmarks import recordings
from benchmarks.accuracy import brain, strange
from benchmarks.accuracy.detectors import RIVALS, already_bad, rival_flags
from benchmarks.common import print_table
from gpubad._simulate.faults import Site, plant, usual_size

_SECONDS, _SEEDS, _PEER_STEP = 60, 3, 3
# New flags are rare, so activity takes more cases. Once one has guided a change, take new seeds.
_ACTIVITY_SEEDS = range(200, 210)
# Activity is cut if any five seconds that hold a fair part of it lose over a tenth.
_PIECE_SECONDS, _FAIR_PART, _KEPT = 5, 0.05, 0.9


def _generator(name: str, kind: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(f"{name} {kind}".encode()), seed])


def with_faults(
    name: str, raw: mne.io.BaseRaw, kinds: Mapping[str, strange.Fault], avoid: set[int], seed: int
) -> Iterator[tuple[str, mne.io.BaseRaw, set[int]]]:
    """For each kind, a copy in which a milder and a grosser channel have it."""
    sfreq, free = raw.info["sfreq"], sorted(set(range(len(raw.ch_names))) - avoid)
    for kind, fault in kinds.items():
        rng, data = _generator(name, kind, seed), raw.get_data()
        rows = rng.choice(free, 2, replace=False).tolist()
        for row, severity in zip(rows, (np.arange(2) + rng.random()) / 2, strict=True):
            x = data[row].copy()
            data[row] = fault(Site(x, sfreq, usual_size(x, sfreq), severity, rng, 0.0, 0))
        yield kind, mne.io.RawArray(data, raw.info), set(rows)


def with_activity(
    name: str, raw: mne.io.BaseRaw, avoid: set[int], seed: int
) -> Iterator[tuple[str, mne.io.BaseRaw, int]]:
    """For each kind, a copy that has it, and the channel on which it is largest."""
    for kind in brain.KINDS:
        yield kind, *brain.added_to(raw, kind, _generator(name, kind, seed), avoid)


def _repaired(raw: mne.io.BaseRaw, row: int) -> np.ndarray:
    clean, name = gpubad.repair(raw, gpubad.detect(raw)), raw.ch_names[row]
    return np.asarray(clean.get_data(name)[0] if name in clean.ch_names else 0 * raw.times)


def is_cut(plain: mne.io.BaseRaw, active: mne.io.BaseRaw, focus: int) -> bool:
    wave = active.get_data(focus)[0] - plain.get_data(focus)[0]
    left = _repaired(active, focus) - _repaired(plain, focus)
    starts = np.arange(0, len(wave), round(_PIECE_SECONDS * plain.info["sfreq"]))
    kept, whole = (np.add.reduceat(x * wave, starts) for x in (left, wave))
    return bool(np.any((kept < _KEPT * whole) & (whole > _FAIR_PART * whole.max())))


def report(title: str) -> None:
    """The held-out recordings get the unseen faults, and the peers too."""
    held_out = title == "held-out"
    kinds, rivals = (strange.UNSEEN, RIVALS) if held_out else (strange.FOR_TUNING, RIVALS[:2])
    found, blamed = defaultdict(list), defaultdict(list)
    for number, name in enumerate(recordings.SETS[title]):
        raw = recordings.load(name, _SECONDS)
        excused, before = already_bad(raw), rival_flags(raw, rivals)
        sampled = [rivals[:2] if turn else rivals for turn in range(_PEER_STEP)]
        for seed in range(_SEEDS):
            asked = [rivals[:2]] * _PEER_STEP if seed else sampled
            for index, (kind, copy, rows) in enumerate(
                with_faults(name, raw, kinds, excused, seed)
            ):
                for rival, flags in rival_flags(copy, asked[(index + number) % _PEER_STEP]).items():
                    found[kind, rival] += [row in flags for row in rows - before[rival]]
        for seed in _ACTIVITY_SEEDS:
            asked = sampled if seed == _ACTIVITY_SEEDS[0] else [rivals[:2]] * _PEER_STEP
            for index, (kind, copy, focus) in enumerate(with_activity(name, raw, excused, seed)):
                for rival, flags in rival_flags(copy, asked[(index + number) % _PEER_STEP]).items():
                    blamed[kind, rival].append(bool(flags - before[rival] - excused))
                blamed[kind, "cut by repair"].append(is_cut(raw, copy, focus))
    print(f"\n### {title}: unknown faults and focal activity\n")
    _print_shares("Found", found, list(kinds), rivals)
    _print_shares("Gets a channel flagged", blamed, list(brain.KINDS), (*rivals, "cut by repair"))


def _print_shares(title: str, tally: Mapping, kinds: list[str], columns: tuple[str, ...]) -> None:
    rows = [[kind, *(np.mean(tally[kind, own]) for own in columns)] for kind in kinds]
    rows.append(["All", *(np.mean(np.hstack([tally[k, own] for k in kinds])) for own in columns)])
    print_table([title, *columns], [[row[0], *(f"{x:.2f}" for x in row[1:])] for row in rows])
    print("Unrounded:", *(f"{x:.4f}" for x in rows[-1][1:]), end="\n\n")


def seizure_files() -> Iterator[tuple[str, np.ndarray, float]]:
    folder = recordings.RECORDINGS / "other-systems"
    raw = mne.io.read_raw(folder / "ecog.edf").drop_channels(["EKGL", "EKGR"])
    yield "ecog.edf", raw.get_data(), raw.info["sfreq"]
    for name in ("sz1_ict_clean.mat", "sz3_ict_clean.mat"):
        (data,) = (x for x in scipy.io.loadmat(folder / name).values() if np.ndim(x) == 2)
        yield name, data.T.astype(float), 400.0


def report_seizures() -> None:
    """Real intracranial seizures: as they are, and with one contact at a time spoiled."""
    rows, kinds = [], ("unplugged", "hiss", "mains")
    for name, data, sfreq in seizure_files():
        result = gpubad.detect(data, sfreq, ch_types="ecog")
        row = [name, len(set(result.bads) - set(result.by_criterion["clipped"]))]
        for kind in kinds:
            rng, hits = _generator(name, kind, 0), []
            for contact in sorted(set(range(0, len(data), 3)) - set(result.bads)):
                copy = data.copy()
                plant(copy, sfreq, kind, [contact], rng.random(), rng)
                hits.append(contact in gpubad.detect(copy, sfreq, ch_types="ecog").bads)
            row.append(f"{sum(hits)} of {len(hits)}")
        rows.append(row)
    print("\n### seizures\n")
    print_table(["Seizure", "Contacts flagged, clipping aside", *kinds], rows)
