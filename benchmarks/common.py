"""Timing, table printing and a batch of windows for the benchmarks."""

import platform
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import gpubad
from gpubad._backend.threads import core_count


def batch_of_windows() -> tuple[np.ndarray, np.ndarray]:
    """256 windows of 64 channels x 4 s at 250 Hz, and the channels' positions."""
    sim = gpubad.simulate(64, 250, 1024)
    return sim.data.reshape(64, 256, 1000).swapaxes(0, 1).astype("f4", order="C"), sim.positions


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Median seconds after a warm-up. Taking turns lets a machine's mood swings hit all alike."""
    times = [[seconds(work) for work in contenders.values()] for _ in range(rounds + 1)]
    return dict(zip(contenders, np.median(times[1:], axis=0).tolist(), strict=True))


def print_table(header: Sequence[Any], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next(
        (line.split(": ")[1] for line in lines if "model name" in line), platform.processor()
    )
    print(
        f"{model}, {core_count()} cores; "
        f"Python {platform.python_version()}, NumPy {np.__version__}\n"
    )
