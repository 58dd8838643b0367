"""Speed beside another checkout of gpubad, such as the last release, and whether the lists agree.

    python -m benchmarks.release CHECKOUT [ROW ...]

Both run with their defaults, in processes of their own, and they take turns. What the other
checkout depends on must be installed. Needs 8 GB of temporary space and 8 GB of memory.
"""

import json
import re
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpubad

_TURNS, _CALLS, _FIRST_CALLS = 5, 14, 6
# A virtual machine hands idle memory back to its host within seconds. Without a pause, whoever
# starts writing sooner would get the pages of the last run's file, and the other new ones.
_PAUSE_SECONDS = 4
_DECISIONS = ("dropped", "interpolated", "interpolated_locally", "restored", "left_bad")
#: Channels, rate and minutes of arrays for `auto`.
_LONG = {"an hour": (128, 500, 60), "a night": (8, 256, 480)}
#: Seconds, peak GB or 0, and what was found.
Outcome = tuple[float, float, Any]


def write_arrays(folder: Path) -> None:
    from benchmarks.common import batch_of_windows

    large, (windows, positions) = gpubad.simulate(256, 1000, 120), batch_of_windows()
    np.savez(folder / "large.npz", data=large.data, positions=large.positions, sfreq=1000)
    np.savez(folder / "batch.npz", data=windows, positions=positions, sfreq=250)
    for name, (channels, sfreq, minutes) in _LONG.items():
        minute = gpubad.simulate(channels, sfreq, 60)
        data = np.tile(minute.data.astype(np.float32), minutes)
        np.savez(folder / f"{name}.npz", data=data, positions=minute.positions, sfreq=sfreq)


def child(row: str, folder: Path, calls: int) -> None:
    given = dict(np.load(folder / f"{row if row in (*_LONG, 'batch') else 'large'}.npz"))
    sfreq, method, times = float(given.pop("sfreq")), "prep" if row == "prep" else "auto", []
    for _ in range(calls):
        start = time.perf_counter()
        if row == "batch":
            found = np.flatnonzero(gpubad.detect_batch(sfreq=sfreq, **given)).tolist()
        else:
            found = gpubad.detect(sfreq=sfreq, method=method, progress=False, **given).bads
        times.append(time.perf_counter() - start)
    print(json.dumps([times, found]))


def rows(folder: Path) -> dict[str, Callable[[Path], Outcome]]:
    from benchmarks.processes import command, python

    def calls(row: str, count: int, **where: Any) -> Any:
        return json.loads(python(__file__, "--child", row, folder, count, **where).printed)

    def steady(row: str, checkout: Path) -> Outcome:
        times, found = calls(row, _CALLS, checkout=checkout)
        return float(np.median(times[_FIRST_CALLS:])), 0, found

    def first(part: slice, checkout: Path, *, compiled: bool = True) -> Outcome:
        cache = None if compiled else Path(tempfile.mkdtemp(dir=folder))
        times, found = calls("auto", part.stop, checkout=checkout, cache=cache)
        return sum(times[part]), 0, found

    def detect(name: str, checkout: Path) -> Outcome:
        run = command("detect", folder / name, *positions, checkout=checkout)
        return run.seconds, run.peak, re.findall(r"^  (\S+) +\[", run.printed, re.MULTILINE)

    def repair(name: str, suffix: str, checkout: Path) -> Outcome:
        time.sleep(_PAUSE_SECONDS)
        with tempfile.TemporaryDirectory(dir=folder) as out:
            options = "--local", "--restore", "--out", f"{out}/clean.{suffix}"
            run = command("repair", folder / name, *positions, *options, checkout=checkout)
            record = json.loads(Path(out, "clean.json").read_text())
        return run.seconds, run.peak, [record[key] for key in _DECISIONS]

    positions = "--positions", folder / "cap.csv"
    return {
        **{f"detect {own}": partial(detect, f"hour.{own}") for own in ("edf", "vhdr")},
        **{f"repair to {own}": partial(repair, "hour.edf", own) for own in ("edf", "fif")},
        **{f"restore to {own}": partial(repair, "restored.edf", own) for own in ("edf", "fif")},
        **{own: partial(steady, own) for own in ("auto", *_LONG, "batch", "prep")},
        "auto, call 1": partial(first, slice(1)),
        "auto, calls 2 to 4": partial(first, slice(1, 4)),
        "auto, calls 1 to 6, nothing compiled": partial(first, slice(6), compiled=False),
    }


def main(release: Path, folder: Path, chosen: list[str]) -> None:
    from benchmarks import files
    from benchmarks.common import print_machine, print_table
    from benchmarks.processes import HERE

    print_machine()
    work, table = rows(folder), []
    write_arrays(folder)
    if not chosen or any(row.startswith(("detect", "re")) for row in chosen):
        files.write(folder)
    for row in chosen or work:
        # The first turn compiles kernels, which is done once for a machine.
        turns = [[work[row](own) for own in (HERE, release)] for _ in range(_TURNS + 1)]
        ours, theirs = np.median([[own[:2] for own in turn] for turn in turns[1:]], axis=0)
        cells = [f"{own[0]:.3g} s" + f", {own[1]:.2f} GB" * bool(own[1]) for own in (ours, theirs)]
        agree = len({str(own[2]) for turn in turns for own in turn}) == 1
        table.append([row, *cells, f"{theirs[0] / ours[0]:.2f}x", "same" if agree else "differ"])
    print_table(["Work", "This checkout", "The other", "Speed", "Lists"], table)


if __name__ == "__main__":
    if sys.argv[1] == "--child":
        child(sys.argv[2], Path(sys.argv[3]), int(sys.argv[4]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(sys.argv[1]).resolve(), Path(scratch), sys.argv[2:])
