"""How close each repair comes to the untouched recording: ``python -m benchmarks.repair``."""

import warnings
from collections import defaultdict
from collections.abc import Iterator

import mne
import numpy as np

import gpubad
from benchmarks import learning, recordings
from benchmarks.common import print_table
from benchmarks.outcomes import autoreject_samples
from gpubad._simulate.faults import plant

_NAMES = ("S008R03.edf", "S016R03.edf", "other-systems/Subject04_1.edf", "eeglab_data.set")
_SECONDS = 60
_KINDS = ("flat", "hiss", "mains", "loud", "disconnected")


def spoiled_copies(
    raw: mne.io.BaseRaw, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """What was done, the data, and the rows that it was done to."""
    sfreq, total = raw.info["sfreq"], raw.n_times
    healthy = np.setdiff1d(range(len(raw.ch_names)), gpubad.detect(raw).bads)
    for case, share in (
        ("For 5% of the time", 0.05),
        ("For 30% of the time", 0.3),
        ("Throughout", 1),
    ):
        data, rows = raw.get_data(), rng.choice(healthy, min(len(_KINDS), len(healthy) // 6), False)
        for row, kind in zip(rows, rng.permutation(_KINDS), strict=False):
            start = rng.integers(total - round(share * total) + 1)
            plant(data[:, start : start + round(share * total)], sfreq, kind, [row], 0.6, rng)
        yield case, data, rows
    data, row = raw.get_data(), rng.choice(healthy, 1)
    data[row] *= -1
    yield "Inverted", data, row
    data, rows = raw.get_data(), healthy[[len(healthy) // 8, -len(healthy) // 8]]
    data[rows] = data[rows[::-1]]
    yield "Swapped", data, rows


def main() -> None:
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    errors: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for name in _NAMES:
        raw = recordings.load(name, _SECONDS).filter(0.5, None)  # as autoreject expects
        truth = raw.get_data()
        for case, data, rows in spoiled_copies(raw, rng):
            spoiled = mne.io.RawArray(data, raw.info)
            options = {"bads": gpubad.detect(spoiled), "action": "interpolate_all"}
            simplest = dict.fromkeys(("local", "restore", "learn"), False)
            repairs = {
                "No repair": data,
                "All three off": gpubad.repair(spoiled, **options, **simplest).get_data(),
                "`learn=False`": gpubad.repair(spoiled, **options, learn=False).get_data(),
                "`repair`": gpubad.repair(spoiled, **options).get_data(),
                "autoreject": autoreject_samples(spoiled),
            }
            for how, got in repairs.items():
                errors[case][how] += list(
                    np.std(got - truth, axis=1)[rows] / truth[rows].std(axis=1)
                )
    print_table(
        ["The fault", "Channels", *repairs],
        [
            [case, len(own["No repair"]), *(f"{np.mean(each):.2f}" for each in own.values())]
            for case, own in errors.items()
        ],
    )
    learning.report("held-out")


if __name__ == "__main__":
    main()
