"""Where people wait: in training loops, and for a command on a small file.

    python -m benchmarks.waiting [ROW ...]

Everything runs in processes of its own, and contenders take turns.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

import gpubad
from benchmarks.common import batch_of_windows, print_machine, print_table
from benchmarks.processes import python

_FILES, _ITEMS, _TURNS = 12, 600, 3


def prepare(folder: Path) -> None:
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    places = np.array(
        list(mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"].values())
    )
    (folder / "cohort").mkdir()
    for seed in range(_FILES):
        sim = gpubad.simulate(64, 250, 60, seed=seed, faults={3: "hiss", 40: "pops"})
        order = _assignment(places, sim.positions)
        raw = mne.io.RawArray(sim.data[order], mne.create_info(names, 250, "eeg"))
        raw.export(folder / "cohort" / f"{seed}.edf")


def _assignment(sites: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(np.sum((sites[:, None] - simulated) ** 2, axis=-1))[1]


def _work(row: str, folder: Path) -> Callable[[], Any]:
    import torch

    rng = np.random.default_rng(0)
    if row == "module":
        windows, positions = batch_of_windows()
        module = gpubad.torch.BadChannelRepair(250, positions=positions)
        x = torch.from_numpy(windows)
        masks = torch.from_numpy(rng.random((256, 64)) < 0.08)
        pairs = list(zip(x.split(64), masks.split(64), strict=True))
        return lambda: [module(*pair) for pair in pairs]
    files = sorted((folder / "cohort").iterdir())
    items = rng.integers(0, 15 * len(files), _ITEMS)
    if row == "mne":
        raws = [mne.io.read_raw(file) for file in files]
        starts = [(raws[item // 15], item % 15 * 1000) for item in items]
        return lambda: sum(
            len(torch.from_numpy(raw.get_data(start=at, stop=at + 1000).astype("f4")))
            for raw, at in starts
        )
    options = {"cache_samples": True} if row == "mapped" else {}
    dataset = gpubad.torch.BadChannelDataset(files, window_seconds=4, **options)
    return lambda: sum(len(dataset[item][0]) for item in items)


def child(row: str, folder: Path) -> None:
    work, times = _work(row, folder), []
    started = time.perf_counter()
    while len(times) < 7 and (len(times) < 2 or time.perf_counter() - started < 8):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    print(json.dumps(float(np.median(times[len(times) // 2 :]))))


def main(folder: Path, chosen: list[str]) -> None:
    print_machine()
    prepare(folder)
    cohort, file = folder / "cohort", folder / "cohort" / "0.edf"

    def inside(row: str) -> float:
        return json.loads(python(__file__, "--child", row, folder).printed)

    def command(*arguments: Any, compiled: bool = True) -> float:
        with tempfile.TemporaryDirectory(dir=folder) as out:
            line = [own(Path(out)) if callable(own) else own for own in arguments]
            return python("-m", "gpubad", *line, cache=None if compiled else Path(out)).seconds

    def reading(*files: Path) -> float:
        code = "import sys, mne; [mne.io.read_raw(own, preload=True) for own in sys.argv[1:]]"
        return python("-c", code, *files).seconds

    lazily = "MNE's lazy reads", partial(inside, "mne")
    plainly = "importing MNE and reading", partial(reading, file)
    rows = {
        **{row: (partial(inside, row), *lazily) for row in ("dataset", "mapped", "module")},
        "command": (partial(command, "detect", file), *plainly),
        "first command": (partial(command, "detect", file, compiled=False), *plainly),
        "report": (
            partial(command, "detect", file, "--report", lambda out: out / "r.html"),
            *plainly,
        ),
        "cohort": (
            partial(command, "batch", cohort, "--out", lambda out: out / "results"),
            plainly[0],
            partial(reading, *cohort.iterdir()),
        ),
    }
    table = []
    for row in chosen or rows:
        ours, peer, theirs = rows[row]
        own, other = np.median([[ours(), theirs()] for _ in range(_TURNS)], axis=0)
        table.append([row, f"{own:.3f} s", f"{peer}: {other:.3f} s", f"{own / other:.2f}"])
    print_table(["Work", "Time", "Against", "Our time over theirs"], table)


if __name__ == "__main__":
    mne.set_log_level("error")
    if sys.argv[1:2] == ["--child"]:
        child(sys.argv[2], Path(sys.argv[3]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch), sys.argv[1:])
