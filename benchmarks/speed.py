"""A whole `prep` run from a loaded Raw, against pyprep, and `auto` against its peers."""

import os
from functools import partial
from typing import Any
from unittest import mock

import autoreject
import mne
import numpy as np
import torch

import gpubad
from benchmarks.common import print_machine, print_table, race, seconds
from benchmarks.peers import assert_pyprep_lists, pyprep_prep
from gpubad._spatial import splines

SIZES = ((128, 500, 300), (256, 1000, 120))
_ROUNDS = 1


def detect(data: Any, kernels: bool = True, **options: Any) -> gpubad.Result:
    splines.cache.entries.clear()  # pyprep solves its splines every time, too
    with mock.patch.dict(os.environ, {} if kernels else {"GPUBAD_KERNELS": "0"}):
        return gpubad.detect(data, **{"method": "prep"} | options)


def rivals_of_auto(raw: Any) -> dict[str, float]:
    """From the same Raw, so each includes the 1 Hz high-pass that it needs."""

    def filtered() -> Any:
        return raw.copy().filter(1, None)

    def ransac() -> None:
        epochs = mne.make_fixed_length_epochs(filtered(), 2.0, preload=True)
        autoreject.Ransac(verbose=False, n_jobs=1).fit(epochs)

    return {
        "MNE's LOF": seconds(lambda: mne.preprocessing.find_bad_channels_lof(filtered())),
        "autoreject's Ransac": seconds(ransac),
    }


def measure(channels: int, sfreq: int, duration: int) -> dict[str, str]:
    sim = gpubad.simulate(channels, sfreq, duration)
    raw, tensor = sim.to_raw(), torch.from_numpy(sim.data)
    exact = [*gpubad.criteria.preset("prep")[:-1], gpubad.criteria.Ransac(exact=True)]
    ours = {
        "`prep`": partial(detect, raw),
        "`prep`, CPU tensor": partial(
            detect, tensor, sfreq=sfreq, positions=sim.positions, ch_names=sim.ch_names
        ),
        "`prep`, `Ransac(exact=True)`": partial(detect, raw, method=exact),
        "`prep`, `GPUBAD_KERNELS=0`": partial(detect, raw, kernels=False),
        "`auto`": partial(detect, raw, method="auto"),
    }
    peers, rounds = [], []
    for _ in range(_ROUNDS):
        rounds.append(
            {"pyprep": seconds(lambda: peers.append(pyprep_prep(raw)))} | race(ours, rounds=3)
        )
        peer = peers.pop()
    for label in list(ours)[:-1]:
        result = ours[label]()
        assert_pyprep_lists(result, peer)
        error = np.abs(
            result.window_scores["ransac"].T
            - peer._extra_info["bad_by_ransac"]["ransac_correlations"]
        ).max()
        print(f"{channels} channels, {label}: the same lists; RANSAC's r within {error:.0e}")
    times = {label: np.median([own[label] for own in rounds]) for label in rounds[0]}
    times |= rivals_of_auto(raw)
    return {label: f"{time:.2f} s ({times['pyprep'] / time:.0f}x)" for label, time in times.items()}


def main() -> None:
    mne.set_log_level("error")
    print_machine()
    columns = [measure(*size) for size in SIZES]
    header = ["", *(f"{c} ch x {f} Hz x {d} s" for c, f, d in SIZES)]
    print_table(header, [[label, *(column[label] for column in columns)] for label in columns[0]])


if __name__ == "__main__":
    main()
