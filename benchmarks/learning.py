"""Each way to predict a channel against the channel itself.

``python -m benchmarks.repair`` includes this. Run it alone for ``--set tuning``.
"""

import argparse
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import mne
import numpy as np
from meegkit.star import star

import gpubad
from benchmarks import recordings
from benchmarks.accuracy import brain
from benchmarks.common import print_table
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._repair.cleaning import decide
from gpubad._repair.decide.case import Cleaning
from gpubad._simulate.faults import plant

_SECONDS, _BAND, _TARGETS = 120, (1, 45), 8
# A channel with good time fails for this share of it, at the end.
_SPOILED = 0.4
# An evoked response comes from this many patches at once, and focal activity from one.
_EVOKED_PATCHES = 8
# What is kept of one such field scatters widely, so each channel gets several.
_DRAWS = 8
_SYSTEMS = {
    "R0": "PhysioNet, 64",
    "Subject": "Mental arithmetic, 19",
    "_Rest": "Emotiv, 14",
    "eyes": "Eyes closed, 31",
    "biosemi": "BioSemi, 32",
    "eeglab": "EEGLAB, 30",
    "neonatal": "Neonatal, 19",
}
_OURS = ("Splines", "`learn`, no good time", "`learn`, good time")
_HOW = Cleaning(gpubad.RepairSettings(clustering_action="interpolate_all"), False, False)

#: Gives a channel from all channels.
Repair = Callable[[np.ndarray], np.ndarray]


def _healthy(name: str) -> mne.io.BaseRaw:
    raw = recordings.load(name, _SECONDS)
    return raw.drop_channels(gpubad.detect(raw).bad_names).filter(*_BAND)


def _told(result: gpubad.Result, row: int, start: float) -> gpubad.Result:
    """The truth about the fault, so that detection plays no part in it."""
    when = [(start, result.n_samples / result.sfreq)]
    spans = {row: when} if start else {}
    return replace(result, bads=[row], episodes=result.episodes | {row: when}, spans=spans)


def ours(raw: mne.io.BaseRaw, result: gpubad.Result, learn: bool) -> tuple[Repair, float]:
    """The repair as `gpubad repair` decides it, and the error that it expects."""
    (job,) = decide([(load_recording(raw, Description()), result)], replace(_HOW, learn=learn))
    (row,) = result.bads  # also where the repair tests too poorly to be made
    weights = job.treatment.predictor.attempts([row], job.treatment.donors)[row]
    return lambda x: weights.matrix[0] @ x[weights.sources], weights.trials[0].error


def by_mne(raw: mne.io.BaseRaw, row: int) -> np.ndarray:
    marked = raw.copy()
    marked.info["bads"] = [raw.ch_names[row]]
    return np.asarray(marked.interpolate_bads().get_data(row)[0])


def by_star(raw: mne.io.BaseRaw, row: int) -> np.ndarray:
    """STAR finds the spoiled samples itself."""
    return np.asarray(star(raw.get_data().T * 1e6, thresh=2, verbose=False)[0][:, row] * 1e-6)


def _fields(
    positions: np.ndarray, row: int, patches: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Focal and evoked, each as nearly largest on `row` as a few tries give, and 1 there. Neither
    is in the data that is learned from. `patches` has a field from under each electrode."""
    near = np.argsort(np.linalg.norm(positions - positions[row], axis=1))[: len(positions) // 4]
    focal = [brain.field(positions, row, rng) for _ in range(4)]
    evoked = [own + patches[rng.choice(near, _EVOKED_PATCHES)].sum(axis=0) for own in focal * 5]
    for tries in (focal, evoked):
        best = max(tries, key=lambda field: abs(field[row]) / np.abs(field).max())
        yield best / best[row]


def measure(name: str, tally: dict, with_peers: bool) -> None:
    raw, rng = _healthy(name), np.random.default_rng(zlib.crc32(name.encode()))
    truth, sfreq, result = raw.get_data(), raw.info["sfreq"], gpubad.detect(raw)
    start, system = round((1 - _SPOILED) * raw.n_times), next(k for k in _SYSTEMS if k in name)
    positions = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    patches = np.array([brain.field(positions, row, rng) for row in range(len(truth))])
    for row in rng.choice(len(truth), _TARGETS, replace=False).tolist():
        data, wanted = truth.copy(), truth[row, start:]
        plant(data[:, start:], sfreq, "hiss", [row], 1.0, rng)
        spoiled = mne.io.RawArray(data, raw.info)
        drawn = [list(_fields(positions, row, patches, rng)) for _ in range(_DRAWS)]
        ways = [(0, False), (0, True), (start / sfreq, True)]
        got = {}
        for label, (since, learn) in zip(_OURS, ways, strict=True):
            repair, expected = ours(spoiled, _told(result, row, since), learn)
            got[label] = repair(data)
            tally["expected", system, label].append(expected)
            tally["ongoing", system, label].append(got[label][start:] @ wanted / (wanted @ wanted))
            for what, fields in zip(
                ("focal", "evoked"), np.transpose(drawn, (1, 2, 0)), strict=True
            ):
                tally[what, system, label].extend(repair(fields))
                tally[f"{what}, error", system, label].extend(abs(repair(fields) - 1))
        if with_peers:
            got |= {"MNE": by_mne(spoiled, row), "STAR": by_star(spoiled, row)}
        for label, own in got.items():
            tally["error", system, label].append(np.std(own[start:] - wanted) / wanted.std())


def _print_means(title: str, tally: dict, what: str, columns: tuple[str, ...]) -> np.ndarray:
    systems = [key for key in _SYSTEMS if (what, key, columns[0]) in tally]
    means = np.array([[np.nanmean(tally[what, key, own]) for own in columns] for key in systems])
    labels, rows = [*(_SYSTEMS[key] for key in systems), "Mean"], [*means, means.mean(axis=0)]
    print_table(
        [title, *columns],
        [[label, *(f"{x:.2f}" for x in own)] for label, own in zip(labels, rows, strict=True)],
    )
    return np.asarray(rows[-1])


def report(title: str) -> None:
    tally: dict = defaultdict(list)
    peers = ("MNE", "STAR") if title == "held-out" else ()
    for name in recordings.SETS[title]:
        measure(name, tally, bool(peers))
    print(f"\n### {title}\n")
    means = _print_means("Error", tally, "error", (*_OURS, *peers))
    print(
        f"As shares of the splines' error: {means[1] / means[0]:.3f}, {means[2] / means[0]:.3f}\n"
    )
    for what in ("expected", "focal", "focal, error", "evoked", "evoked, error", "ongoing"):
        _print_means(what.capitalize(), tally, what, _OURS)
    for label in _OURS:
        said, found = (
            np.concatenate([own for key, own in tally.items() if key[::2] == (what, label)])
            for what in ("expected", "error")
        )
        close = np.mean(np.abs(np.log(said / found)) < np.log(1.5))
        print(f"{label}: {close:.0%} of the expected errors are within a factor of 1.5")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=list(recordings.SETS), default="held-out")
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    report(parser.parse_args().set)


if __name__ == "__main__":
    main()
