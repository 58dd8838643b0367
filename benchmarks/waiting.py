"""Where people wait: training loops, the first command, and large arrays, against a release.

    python -m benchmarks.waiting CHECKOUT_OF_THE_RELEASE [ROW ...]

Each version runs in processes of its own, and they take turns.
"""

import json
import os
import shutil
import subprocess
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

HERE = Path(__file__).parents[1]
_FILES, _ITEMS, _TURNS = 12, 600, 3


def prepare(folder: Path) -> None:
    large, long = gpubad.simulate(256, 1000, 120), gpubad.simulate(64, 250, 1024)
    np.savez(folder / "large.npz", data=large.data, positions=large.positions)
    windows = long.data.reshape(64, 256, 1000).transpose(1, 0, 2).astype("f4", order="C")
    np.savez(folder / "windows.npz", data=windows, positions=long.positions)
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
    if row in ("auto", "prep"):
        given = dict(np.load(folder / "large.npz"))
        return lambda: gpubad.detect(sfreq=1000, method=row, progress=False, **given).bads
    given = dict(np.load(folder / "windows.npz"))
    if row == "batch":
        return lambda: int(gpubad.detect_batch(sfreq=250, **given).sum())
    import torch

    rng = np.random.default_rng(0)
    if row == "module":
        module = gpubad.torch.BadChannelRepair(250, positions=given["positions"])
        x, masks = torch.from_numpy(given["data"]), torch.from_numpy(rng.random((256, 64)) < 0.08)
        pairs = list(zip(x.split(64), masks.split(64), strict=True))
        return lambda: sum(len(module(*pair)) for pair in pairs)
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
        answer = work()
        times.append(time.perf_counter() - start)
    print(json.dumps([float(np.median(times[len(times) // 2 :])), answer]))


def _python(checkout: Path, *arguments: Any, **env: str) -> tuple[float, str]:
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(checkout)} | env,
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - start, done.stdout


def main(release: Path, folder: Path, chosen: list[str]) -> None:
    from benchmarks.common import print_machine, print_table

    print_machine()
    prepare(folder)
    file, answers = folder / "cohort" / "0.edf", {}

    def inside(checkout: Path, row: str) -> float:
        took, answer = json.loads(_python(checkout, __file__, "--child", row, folder)[1])
        answers.setdefault(row, set()).add(str(answer))
        return took

    def command(checkout: Path, *arguments: Any, first: bool = False) -> float:
        shutil.rmtree(folder / "out", ignore_errors=True)
        cold = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)} if first else {}
        return _python(checkout, "-m", "gpubad", *arguments, **cold)[0]

    def both(work: Any, *arguments: Any) -> tuple[Any, str, Any]:
        return partial(work, HERE, *arguments), "the release", partial(work, release, *arguments)

    def reading() -> float:
        return _python(HERE, "-c", f"import mne; mne.io.read_raw(r'{file}', preload=True)")[0]

    lazily = "MNE's lazy reads", partial(inside, HERE, "mne")
    plainly = "importing MNE and reading", reading
    rows = {
        "dataset": (partial(inside, HERE, "dataset"), *lazily),
        "mapped": (partial(inside, HERE, "mapped"), *lazily),
        **{row: both(inside, row) for row in ("batch", "module", "prep", "auto")},
        "command": (partial(command, HERE, "detect", file), *plainly),
        "first command": (partial(command, HERE, "detect", file, first=True), *plainly),
        "report": both(command, "detect", file, "--report", folder / "report.html"),
        "cohort": both(command, "batch", folder / "cohort", "--out", folder / "out"),
    }
    table = []
    for row in chosen or rows:
        ours, peer, theirs = rows[row]
        own, other = np.median([[ours(), theirs()] for _ in range(_TURNS)], axis=0)
        table.append([row, f"{own:.3f} s", f"{peer}: {other:.3f} s", f"{own / other:.2f}"])
    print_table(["Work", "Time", "Against", "Our time over theirs"], table)
    print({row: "the same" if len(found) == 1 else found for row, found in answers.items()})


if __name__ == "__main__":
    mne.set_log_level("error")
    if sys.argv[1] == "--child":
        child(sys.argv[2], Path(sys.argv[3]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(sys.argv[1]).resolve(), Path(scratch), sys.argv[2:])
