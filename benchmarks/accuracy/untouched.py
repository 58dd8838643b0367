"""What `auto` says about recordings in which nothing was planted."""

import numpy as np

import gpubad
from benchmarks import recordings
from benchmarks.accuracy.detectors import mne_bridges
from benchmarks.common import print_table

_FAMILIES = {
    "PhysioNet, 64 channels": ["S0*.edf"],
    "Cleaned, 19 channels": ["other-systems/Subject*.edf"],
    "Emotiv, 14 channels": ["other-systems/*.set"],
    "Other scalp EEG": [
        *("eeglab_data.set", "biosemi*", "openbci8.txt", "other-systems/muse*"),
        *(f"other-systems/{name}*" for name in ("eyes", "biosemi", "neonatal", "sleep")),
    ],
    "Intracranial and MEG": ["other-systems/ecog.edf", "other-systems/seeg.edf", "*.sqd"],
}


def episode_share(result: gpubad.Result) -> float:
    """The share of the good channels' time that lies in episodes."""
    good = set(range(len(result.ch_names))) - {*result.bads, *result.left_out}
    seconds = sum(stop - start for row in good for start, stop in result.episodes.get(row, []))
    return seconds * result.sfreq / result.n_samples / len(good)


def report() -> None:
    rows, agreement = [], np.zeros(3, int)
    for family, patterns in _FAMILIES.items():
        paths = [path for pattern in patterns for path in recordings.RECORDINGS.glob(pattern)]
        results = [gpubad.detect(path) for path in paths]
        flags = [len(set(r.bads) - set(r.by_criterion.get("bridged", []))) for r in results]
        share = np.median([episode_share(result) for result in results])
        unreliable = sum(bool(result.unreliable) for result in results)
        rows.append([family, len(paths), f"{np.mean(flags):.2f}", f"{share:.2%}", unreliable])
    for path in recordings.RECORDINGS.glob("S0*.edf"):
        raw = recordings.load(path.name)
        ours, theirs = set().union(*gpubad.detect(raw).groups.get("bridged", [])), mne_bridges(raw)
        agreement += len(ours & theirs), len(ours - theirs), len(theirs - ours)
    print("\n### untouched\n")
    print_table(
        ["Recordings", "Files", "Mean flags, bridges aside", "Median episode time", "Unreliable"],
        rows,
    )
    print_table(["Bridged electrodes by both", "By `auto` alone", "By MNE alone"], [agreement])
