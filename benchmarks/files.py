"""The commands on an hour of 128 channels, beside MNE's reader and writers and a plain copy.

Needs 4 GB of temporary space and 8 GB of memory. Linux only.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne
import numpy as np

import gpubad
from benchmarks.common import print_machine, print_table
from benchmarks.processes import Run, command, measured

CHANNELS, SFREQ, MINUTES = 128, 500, 60
ROUTES = (
    *(("hour.edf", own) for own in ("edf", "fif", "vhdr")),
    *(("hour.vhdr", own) for own in ("vhdr", "edf")),
    ("restored.edf", "edf"),
)
_INVERTED = 30
_CONVERSION = """
import sys, mne
source, out = sys.argv[1:]
raw = mne.io.read_raw(source, preload=True, verbose="error")
(raw.save if out.endswith(".fif") else raw.export)(out, verbose="error")
"""
_READING = "import sys, mne; mne.io.read_raw(sys.argv[1], preload=True, verbose='error')"
_COPY = "import os, shutil, sys; os.fsync(os.open(shutil.copy(*sys.argv[1:]), os.O_RDWR))"
_TURNS = 3


def write(folder: Path) -> None:
    """A simulated minute with its faults, repeated. `restored.edf` has an inverted channel too."""
    sim = gpubad.simulate(CHANNELS, SFREQ, 60)
    rows = (
        f"{name},{x},{y},{z}" for name, (x, y, z) in zip(sim.ch_names, sim.positions, strict=True)
    )
    (folder / "cap.csv").write_text("\n".join(["name,x,y,z", *rows]))
    raw = mne.io.RawArray(np.tile(sim.data, MINUTES), sim.to_raw().info, verbose="error")
    for suffix in ("edf", "vhdr"):
        raw.export(folder / f"hour.{suffix}", verbose="error")
    raw.apply_function(np.negative, [_INVERTED]).export(folder / "restored.edf", verbose="error")


def writing(work: Callable[..., Run], source: Path, suffix: str) -> Run:
    with tempfile.TemporaryDirectory(dir=source.parent) as out:
        return work(source, f"{out}/clean.{suffix}")


def compared(*works: Callable[[], Run]) -> list[str]:
    turns = [[work() for work in works] for _ in range(_TURNS)]
    ours, theirs = np.median([[(own.seconds, own.peak) for own in turn] for turn in turns], axis=0)
    cells = [f"{seconds:.1f} s, {peak:.2f} GB" for seconds, peak in (ours, theirs)]
    return [*cells, ", ".join(f"{own:.2f}" for own in ours / theirs)]


def main(folder: Path) -> None:
    print_machine()
    write(folder)
    positions, rows = ("--positions", folder / "cap.csv"), []

    def repair(source: Path, out: str) -> Run:
        return command("repair", source, "--out", out, *positions)

    writing(repair, folder / "restored.edf", "edf")  # compiles the kernels, once for a machine
    for name in ("hour.edf", "hour.vhdr"):
        ours = partial(command, "detect", folder / name, *positions)
        rows.append([f"detect {name}", *compared(ours, partial(measured, _READING, folder / name))])
    for name, suffix in ROUTES:
        each = (repair, partial(measured, _CONVERSION))
        works = (partial(writing, work, folder / name, suffix) for work in each)
        rows.append([f"repair {name} to {suffix}", *compared(*works)])
    print_table(["Work", "gpubad", "MNE, reading or converting alone", "Ratios"], rows)
    copies = [writing(partial(measured, _COPY), folder / "hour.edf", "edf") for _ in range(_TURNS)]
    print(f"Copying the EDF to the disk: {np.median([own.seconds for own in copies]):.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
