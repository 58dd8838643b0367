"""Where `prep` spends its time, and how far that is from the machine's limits.

All on one core: with more, the stages of different channels overlap.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import gpubad
from benchmarks.common import print_machine, print_table, race, seconds
from gpubad._engine.context import GroupContext
from gpubad._engine.samples import Samples
from gpubad._engine.signals import Filtered, Scrubbed

CHANNELS, SFREQ, DURATION = 256, 1000, 120
# Stage: (bytes that must cross the memory bus, flops of matrix product), for each sample.
WORK = {
    "Read, centre, cast": (12, 0),
    "NaN checks": (8, 0),
    "High-pass": (8, 0),
    "Low-pass": (8, 0),
    "Whole-recording quantiles": (8, 0),
    "Window quantiles": (8, 0),
    "Window correlations": (4, CHANNELS),
    "RANSAC": (4, 2 * 50 * (CHANNELS // 4) / (SFREQ // 125)),
}
_BEFORE_RANSAC = ("nan", "flat", "deviation", "correlation", "dropout")
spent: Counter[str] = Counter()
_inner = [0.0]


def charge(owner: type, method: str, stage: Callable[..., str]) -> None:
    """Book the time of a method, less that of the booked methods that it calls."""
    original = getattr(owner, method)

    def timed(*args: Any, **options: Any) -> Any:
        _inner.append(0.0)
        outcome = []
        elapsed = seconds(lambda: outcome.append(original(*args, **options)))
        spent[stage(*args)] += elapsed - _inner.pop()
        _inner[-1] += elapsed
        return outcome[0]

    setattr(owner, method, timed)


def limits() -> tuple[float, float]:
    """Bytes a second of a copy, and flops a second of a float32 product."""
    source, target = np.ones((2, 1 << 26), np.float32)
    square = np.ones((3000, 3000), np.float32)
    times = race({"copy": lambda: np.copyto(target, source), "product": lambda: square @ square})
    return 2 * source.nbytes / times["copy"], 2 * 3000**3 / times["product"]


def print_stages() -> None:
    by_function = {"missing": "NaN checks", "best": "Window correlations", "correlate": "RANSAC"}
    charge(Samples, "compute", lambda *_: "Read, centre, cast")
    charge(Scrubbed, "compute", lambda *_: "NaN checks")
    charge(Filtered, "compute", lambda signal, *_: "Low-pass" if signal.depth > 2 else "High-pass")
    charge(
        GroupContext,
        "map_channels",
        lambda _, f, *__: by_function.get(f.__name__, "Whole-recording quantiles"),
    )
    charge(
        GroupContext,
        "map_windows",
        lambda _, f, *__: by_function.get(f.__name__, "Window quantiles"),
    )
    sim = gpubad.simulate(CHANNELS, SFREQ, DURATION)
    detect = partial(gpubad.detect, sim.data, SFREQ, positions=sim.positions, method="prep")
    found = detect().by_criterion
    unjudged = {row for name in _BEFORE_RANSAC for row in found[name]}
    spent.clear()
    total = sum(seconds(detect) for _ in range(5))
    bandwidth, flops = limits()
    print(
        f"{total / 5:.2f} s a run. "
        f"Copy: {bandwidth / 1e9:.1f} GB/s. Product: {flops / 1e9:.0f} GFLOP/s.\n"
    )
    rows = []
    for stage, (traffic, products) in WORK.items():
        rate = 5 * sim.data.size / spent[stage]
        products *= 1 - len(unjudged) / CHANNELS if stage == "RANSAC" else 1
        of_product = f"{products * rate / flops:.0%}" if products else ""
        rows.append(
            [stage, f"{spent[stage] / total:.0%}", f"{traffic * rate / bandwidth:.0%}", of_product]
        )
    rows.append(["The rest", f"{1 - spent.total() / total:.0%}", "", ""])
    print_table(
        ["Stage", "Share of the time", "Of the copy's bandwidth", "Of the product's rate"], rows
    )


if __name__ == "__main__":
    print_machine()
    with threadpool_limits(1):
        print_stages()
