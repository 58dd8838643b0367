"""CuPy and torch on a CUDA device, beside the same machine's CPU and pyprep.

It fails unless all agree on every list. Its hour of samples takes 3.7 GB, on the host and
once for each library on the card.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from subprocess import check_output
from typing import Any

import mne
import numpy as np

import gpubad
from benchmarks.common import batch_of_windows, print_machine, print_table, race, seconds
from benchmarks.peers import assert_pyprep_lists, pyprep_prep
from gpubad._backend import choose_backend, to_numpy
from gpubad._spatial import splines

CONTENDERS = {"CPU": "numpy", "CuPy": "cupy", "torch": "torch"}
_FIRST_CALL = """
import sys, time, gpubad
from gpubad._backend import choose_backend
library, method = sys.argv[1:]
sim = gpubad.simulate(256, 1000, 120)
x = choose_backend(None, library, "cpu" if library == "numpy" else "cuda").asarray(sim.data)
start = time.perf_counter()
gpubad.detect(x, 1000, positions=sim.positions, method=method)
print(time.perf_counter() - start)
"""


def placed(library: str) -> dict[str, str]:
    return {"backend": library, "device": "cpu" if library == "numpy" else "cuda"}


def first_calls(folder: Path) -> None:
    """Side by side, each in a new process with a cache of its own. Compiling takes one core."""

    def twice(method: str, library: str) -> str:
        names = ("GPUBAD_CACHE", "CUPY_CACHE_DIR", "TRITON_CACHE_DIR")
        env = os.environ | dict.fromkeys(names, tempfile.mkdtemp(dir=folder))
        line = [sys.executable, "-c", _FIRST_CALL, library, method]
        return "; ".join(f"{float(check_output(line, env=env)):.1f} s" for _ in range(2))

    with ThreadPoolExecutor(2 * len(CONTENDERS)) as pool:
        rows = {
            method: [pool.submit(twice, method, own) for own in CONTENDERS.values()]
            for method in ("auto", "prep")
        }
    print_table(
        ["The first call: nothing compiled; kernels on disk", *CONTENDERS],
        [[f"`{method}`", *(own.result() for own in cells)] for method, cells in rows.items()],
    )


def turns(work: Callable[[str], Any]) -> tuple[dict[str, float], dict[str, Any]]:
    """Each contender's time and findings, for `work` of a library. It ends with the findings on
    the host, so the device has finished by then.

    Each has the card to itself. What another library's pool kept would halve its blocks.
    """
    found, times = {}, {}

    def turn(name: str) -> None:
        found[name] = work(CONTENDERS[name])

    for name, library in CONTENDERS.items():
        times |= race({name: partial(turn, name)}, rounds=3)
        choose_backend(None, **placed(library)).release_memory()
    return times, found


def row(label: str, work: Callable[..., Any], data: Any, resident: bool = False) -> list[str]:
    there = {
        library: choose_backend(None, **placed(library)).asarray(data) if resident else data
        for library in CONTENDERS.values()
    }
    times, found = turns(lambda library: work(there[library], **placed(library)))
    assert all(own == found["CPU"] for own in found.values()), label
    cpu = times.pop("CPU")
    return [label, f"{cpu:.3f} s", *(f"{own:.3f} s ({cpu / own:.1f}x)" for own in times.values())]


def lists(data: Any, **options: Any) -> Any:
    return gpubad.detect(data, progress=False, **options).by_criterion


def masks(data: Any, **options: Any) -> Any:
    return to_numpy(gpubad.detect_batch(data, 250, **options)).tolist()


def jobs(folder: Path) -> list[list[str]]:
    sim, rows = gpubad.simulate(256, 1000, 120), []
    short = sim.data.astype(np.float32)
    for length, data in (("120 s", short), ("1 h", np.tile(short, 30))):
        for method in ("auto", "prep"):
            work = partial(lists, sfreq=1000, positions=sim.positions, method=method)
            rows.append(row(f"`{method}`, {length}, on the device", work, data, resident=True))
            rows.append(row(f"`{method}`, {length}, from the host", work, data))
    batch, positions = batch_of_windows()
    for copies in (1, 8):
        label, work = f"`detect_batch`, {256 * copies:,}", partial(masks, positions=positions)
        rows.append(row(label, work, np.tile(batch, (copies, 1, 1)), resident=True))
    sim = gpubad.simulate(128, 500, 60)
    mne.io.RawArray(np.tile(sim.data, 60), sim.to_raw().info).export(folder / "hour.edf")
    work = partial(lists, positions=sim.positions)
    return [*rows, row("`auto`, the hour's EDF", work, folder / "hour.edf")]


def against_pyprep() -> None:
    raw, peers = gpubad.simulate(256, 1000, 120).to_raw(), []
    theirs = seconds(lambda: peers.append(pyprep_prep(raw)))

    def work(library: str) -> None:
        splines.cache.entries.clear()  # pyprep solves its splines every time, too
        result = gpubad.detect(raw, method="prep", progress=False, **placed(library))
        assert_pyprep_lists(result, peers[0])

    cells = [f"{ours:.3f} s ({theirs / ours:.0f}x)" for ours in turns(work)[0].values()]
    print_table(["pyprep", *CONTENDERS], [[f"{theirs:.1f} s", *cells]])


def main() -> None:
    mne.set_log_level("error")
    print(choose_backend(None, **placed("cupy")).hardware())
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        print_table(["Work", *CONTENDERS], jobs(Path(folder)))
        against_pyprep()
        first_calls(Path(folder))


if __name__ == "__main__":
    main()
