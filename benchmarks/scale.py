"""Time and peak memory against channels and length, from disk. Needs 8 GB of temporary space.

Draws docs/images/scaling.png. Linux only, since it reads the peak from /proc.
"""

import tempfile
from pathlib import Path

import mne
from matplotlib.figure import Figure

import gpubad
from benchmarks.common import print_machine, print_table
from benchmarks.processes import measured

SFREQ = 1000
BY_CHANNELS = [(channels, 1) for channels in (32, 64, 128, 256, 512)]
BY_LENGTH = [(256, minutes) for minutes in (1, 2, 6, 20, 60)]
_PYPREP_UP_TO = 256  # channel-minutes
_CHILD = """
import sys, time
import mne, gpubad
mne.set_log_level("error")
file, method = sys.argv[1:]
if method == "pyprep":
    from benchmarks.peers import pyprep_prep
start = time.perf_counter()
if method == "pyprep":
    pyprep_prep(mne.io.read_raw(file))
else:
    gpubad.detect(file, method=method, max_memory="1GB")
print(time.perf_counter() - start)
"""


def write(folder: Path, channels: int, minutes: int) -> Path:
    """One simulated minute, repeated."""
    sim = gpubad.simulate(channels, SFREQ, 60)
    sim.to_raw().save(folder / "minute_raw.fif")
    raw = mne.concatenate_raws([mne.io.read_raw(folder / "minute_raw.fif") for _ in range(minutes)])
    raw.set_annotations(None).save(folder / "long_raw.fif")
    return folder / "long_raw.fif"


def measure(channels: int, minutes: int) -> dict[str, list[float]]:
    methods = ["prep", "auto"] + ["pyprep"] * (channels * minutes <= _PYPREP_UP_TO)
    with tempfile.TemporaryDirectory() as folder:
        file = write(Path(folder), channels, minutes)
        for method in methods[:2]:  # compiles the kernels, once for a machine
            measured(_CHILD, Path(folder, "minute_raw.fif"), method)
        runs = {method: measured(_CHILD, file, method) for method in methods}
    return {method: [float(run.printed.split()[-1]), run.peak] for method, run in runs.items()}


def draw(costs: dict[tuple[int, int], dict[str, list[float]]]) -> None:
    figure = Figure((9, 6), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for column, (sizes, label) in enumerate(
        [(BY_CHANNELS, "Channels (1 minute)"), (BY_LENGTH, "Minutes (256 channels)")]
    ):
        for row, quantity in enumerate(("Time (s)", "Peak resident memory (GB)")):
            axes = grid[row, column]
            for method, color in (("pyprep", "0.45"), ("prep", "C0"), ("auto", "C1")):
                points = [
                    (size[column], costs[size][method][row])
                    for size in sizes
                    if method in costs[size]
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
    costs = {size: measure(*size) for size in dict.fromkeys(BY_CHANNELS + BY_LENGTH)}
    draw(costs)
    cases = [(f"FIF, {c} ch, {m} min", own) for (c, m), own in costs.items()]
    methods = ("prep", "auto", "pyprep")
    cell = "{:.1f} s, {:.2f} GB".format
    print_table(
        ["", *methods],
        [[label, *(cell(*own[m]) if m in own else "" for m in methods)] for label, own in cases],
    )


if __name__ == "__main__":
    main()
