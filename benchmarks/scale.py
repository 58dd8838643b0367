"""Time and peak memory against channels and length, from disk. Needs 8 GB of temporary space.

Draws docs/images/scaling.png. Linux only, since it reads the peak from /proc.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
from matplotlib.figure import Figure

import gpubad
from benchmarks.common import print_machine, print_table

SFREQ = 1000
BY_CHANNELS = [(channels, 1) for channels in (32, 64, 128, 256, 512)]
BY_LENGTH = [(256, minutes) for minutes in (1, 2, 6, 20, 60)]
_PYPREP_UP_TO = 256  # channel-minutes
_CHILD = """
import json, re, sys, time
import mne, numpy as np, gpubad
from benchmarks.peers import pyprep_prep
mne.set_log_level("error")
file, method, positions = sys.argv[1], sys.argv[2], np.load(sys.argv[3])
def run(data):
    if method == "pyprep":
        return len(pyprep_prep(mne.io.read_raw(data)).get_bads())
    return len(gpubad.detect(data, 1000, method=method, positions=positions, max_memory="1GB").bads)
if method in ("prep", "auto"):  # load the kernels
    run(np.random.default_rng(0).normal(size=(len(positions), 2_100_000 // len(positions) + 6000)))
start = time.perf_counter()
bads = run(file)
peak = re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([time.perf_counter() - start, int(peak) * 1024 / 1e9, bads]))
"""


def write(folder: Path, channels: int, minutes: int) -> Path:
    """One simulated minute, repeated."""
    sim = gpubad.simulate(channels, SFREQ, 60)
    np.save(folder / "positions.npy", sim.positions)
    sim.to_raw().save(folder / "minute_raw.fif")
    raw = mne.concatenate_raws([mne.io.read_raw(folder / "minute_raw.fif") for _ in range(minutes)])
    raw.set_annotations(None).save(folder / "long_raw.fif")
    return folder / "long_raw.fif"


def measure(channels: int, minutes: int) -> dict[str, list[float]]:
    methods = ["prep", "auto"] + ["pyprep"] * (channels * minutes <= _PYPREP_UP_TO)
    with tempfile.TemporaryDirectory() as folder:
        file = write(Path(folder), channels, minutes)
        os.sync()  # or writing it back would compete with the run
        always = os.environ | {"GPUBAD_KERNELS": "1"}
        commands = {
            m: [sys.executable, "-c", _CHILD, file, m, f"{folder}/positions.npy"] for m in methods
        }
        return {
            method: json.loads(subprocess.check_output(command, env=always).splitlines()[-1])
            for method, command in commands.items()
        }


def draw(measured: dict[tuple[int, int], dict[str, list[float]]]) -> None:
    figure = Figure((9, 6), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for column, (sizes, label) in enumerate(
        [(BY_CHANNELS, "Channels (1 minute)"), (BY_LENGTH, "Minutes (256 channels)")]
    ):
        for row, quantity in enumerate(("Time (s)", "Peak resident memory (GB)")):
            axes = grid[row, column]
            for method, color in (("pyprep", "0.45"), ("prep", "C0"), ("auto", "C1")):
                points = [
                    (size[column], measured[size][method][row])
                    for size in sizes
                    if method in measured[size]
                ]
                axes.plot(*zip(*points, strict=True), "o-", color=color, label=method)
            axes.set(
                xscale="log",
                yscale="linear" if row else "log",
                xlabel=label * row,
                ylabel=quantity * (1 - column),
            )
            axes.set_xticks(ticks := [size[column] for size in sizes], ticks)
            axes.minorticks_off()
            axes.grid(alpha=0.3)
    grid[1, 0].set_ylim(bottom=0)
    grid[0, 0].legend()
    figure.suptitle('From a FIF file at 1000 Hz, with max_memory="1GB"')
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "scaling.png", dpi=100)


def main() -> None:
    mne.set_log_level("error")
    print_machine()
    measured = {size: measure(*size) for size in dict.fromkeys(BY_CHANNELS + BY_LENGTH)}
    draw(measured)
    cases = [(f"FIF, {c} ch, {m} min", own) for (c, m), own in measured.items()]
    methods = ("prep", "auto", "pyprep")
    cell = "{:.1f} s, {:.2f} GB".format
    print_table(
        ["", *methods],
        [[label, *(cell(*own[m]) if m in own else "" for m in methods)] for label, own in cases],
    )


if __name__ == "__main__":
    main()
