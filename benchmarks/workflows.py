"""Streaming, batches, a DataLoader, the drop-in class and the robust reference."""

from functools import partial

import mne
import numpy as np
import pyprep
import torch

import gpubad
from benchmarks.common import batch_of_windows, print_machine, print_table, race
from benchmarks.peers import mne_rt_detector
from gpubad.compat.pyprep import NoisyChannels


def row(task: str, peer: str, ours: float, theirs: float) -> list[str]:
    return [
        task,
        f"{ours * 1e3:,.1f} ms",
        f"{peer}: {theirs * 1e3:,.1f} ms",
        f"{theirs / ours:.1f}x",
    ]


def streaming() -> list[str]:
    raw = gpubad.simulate(256, 1000, 20).to_raw()
    windows = [raw.get_data(start=1000 * n, stop=1000 * (n + 1)) for n in range(20)]
    detectors = {"ours": gpubad.BadChannelDetector(raw.info), "theirs": mne_rt_detector()(raw.info)}
    times = race(
        {name: lambda own=own: [own.update(w) for w in windows] for name, own in detectors.items()},
        15,
    )
    return row(
        "Streaming update, 256 ch x 1000 samples",
        "mne-rt",
        times["ours"] / 20,
        times["theirs"] / 20,
    )


def batches(windows: np.ndarray, positions: np.ndarray, method: str) -> list[str]:
    options = {"sfreq": 250, "positions": positions, "method": method}
    times = race(
        {
            "ours": partial(gpubad.detect_batch, windows, **options),
            "theirs": lambda: [gpubad.detect(w, **options) for w in windows],
        }
    )
    return row(
        f"`detect_batch`, `{method}`, 256 x 64 ch x 4 s at 250 Hz", "a loop over `detect`", **times
    )


def pyprep_jobs() -> list[list[str]]:
    raw = gpubad.simulate(64, 500, 60).to_raw()
    channels = {"ref_chs": raw.ch_names, "reref_chs": raw.ch_names}
    found = race(
        {
            name: lambda cls=cls: cls(raw, random_state=0).find_all_bads()
            for name, cls in (("ours", NoisyChannels), ("theirs", pyprep.NoisyChannels))
        },
        3,
    )
    referenced = race(
        {
            "ours": partial(gpubad.robust_reference, raw),
            "theirs": lambda: pyprep.Reference(raw, channels, random_state=0).perform_reference(),
        },
        1,
    )
    return [
        row("Drop-in `find_all_bads`, 64 ch x 500 Hz x 60 s", "pyprep", **found),
        row("`robust_reference`, the same recording", "pyprep", **referenced),
    ]


def loaders(windows: np.ndarray, positions: np.ndarray) -> None:
    dataset = torch.from_numpy(windows).repeat(8, 1, 1)
    repair = gpubad.torch.BadChannelRepair(250, positions=positions)

    def in_workers(items: list[torch.Tensor]) -> torch.Tensor:
        return repair(torch.stack(items))

    loader = partial(
        torch.utils.data.DataLoader, dataset, 64, num_workers=2, multiprocessing_context="fork"
    )
    patterns = {
        "Loading alone": lambda: sum(1 for _ in loader()),
        "Detect and interpolate in 2 workers": lambda: sum(
            1 for _ in loader(collate_fn=in_workers)
        ),
        "Detect and interpolate on the batch": lambda: sum(
            len(repair(batch)) for batch in loader()
        ),
    }
    print_table(
        ["DataLoader, batches of 64", "Windows a second"],
        [[name, f"{len(dataset) / time:,.0f}"] for name, time in race(patterns, 3).items()],
    )


def main() -> None:
    mne.set_log_level("error")
    print_machine()
    windows, positions = batch_of_windows()
    rows = [
        streaming(),
        *(batches(windows, positions, method) for method in ("auto", "prep")),
        *pyprep_jobs(),
    ]
    print_table(["Task", "gpubad", "Against", "Ratio"], rows)
    loaders(windows, positions)


if __name__ == "__main__":
    main()
