"""`gpubad repair --local --restore` on an hour of 128 channels, beside MNE's reader and writers.

Needs 4 GB of temporary space and 8 GB of memory. Linux only, since it reads the peak from /proc.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

import gpubad
from benchmarks.common import print_machine, print_table

CHANNELS, SFREQ, MINUTES = 128, 500, 60
ROUTES = ("edf edf", "edf fif", "edf vhdr", "vhdr vhdr", "vhdr edf")
_INVERTED = 30
_CHILD = """
import json, re, sys, time
start = time.perf_counter()
tool, source, out, positions = sys.argv[1:]
if tool == "gpubad":
    from gpubad._cli import main
    assert not main(["repair", source, "-o", out, "--local", "--restore", "--positions", positions])
else:
    import mne
    raw = mne.io.read_raw(source, preload=True, verbose="error")
    (raw.save if out.endswith(".fif") else raw.export)(out, verbose="error")
peak = re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([time.perf_counter() - start, int(peak) * 1024 / 1e9]))
"""


def write(folder: Path) -> None:
    """One simulated minute with its faults, repeated. In `restored.edf` a channel is also inverted."""
    sim = gpubad.simulate(CHANNELS, SFREQ, 60)
    rows = (
        f"{name},{x},{y},{z}" for name, (x, y, z) in zip(sim.ch_names, sim.positions, strict=True)
    )
    (folder / "cap.csv").write_text("\n".join(["name,x,y,z", *rows]))
    raw = mne.io.RawArray(np.tile(sim.data, MINUTES), sim.to_raw().info, verbose="error")
    for suffix in ("edf", "vhdr"):
        raw.export(folder / f"hour.{suffix}", verbose="error")
    raw.apply_function(np.negative, [_INVERTED]).export(folder / "restored.edf", verbose="error")


def measure(folder: Path, tool: str, route: str) -> list[float]:
    source, target = route.split()
    os.sync()  # or writing back the last file would compete with the run
    with tempfile.TemporaryDirectory(dir=folder) as out:
        paths = (folder / f"hour.{source}", f"{out}/clean.{target}", folder / "cap.csv")
        printed = subprocess.check_output([sys.executable, "-c", _CHILD, tool, *paths])
    return list(json.loads(printed.splitlines()[-1]))


def main() -> None:
    print_machine()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder))
        measure(Path(folder), "gpubad", ROUTES[0])  # compiles the kernels, once for a machine
        for route in ROUTES:
            (seconds, peak), peer = (measure(Path(folder), own, route) for own in ("gpubad", "mne"))
            ours, theirs = (f"{own[0]:.0f} s, {own[1]:.2f} GB" for own in ((seconds, peak), peer))
            ratios = f"{seconds / peer[0]:.2f}, {peak / peer[1]:.2f}"
            rows.append([route.replace(" ", " to "), ours, theirs, ratios])
    print_table(["Route", "gpubad repair", "MNE, converting alone", "Ratios"], rows)


if __name__ == "__main__":
    main()
