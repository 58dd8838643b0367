"""`gpubad demo`: simulate a recording with known faults, and find them."""

import argparse
import time
from pathlib import Path

from gpubad._cli.options import detect_options, method_options
from gpubad._detect.detect import detect
from gpubad._simulate.simulate import simulate

SUMMARY = "simulate a recording with known faults, and find them"
SHARED_OPTIONS = (method_options,)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--report", type=Path, metavar="OUT.html", help="write a report")


def run(args: argparse.Namespace) -> int:
    sim = simulate()
    print(
        f"Simulated {len(sim.data)} channels x {sim.sfreq:g} Hz x 60 s, "
        f"with blinks, alpha, muscle and {len(sim.faults)} faults.\n"
    )
    start = time.perf_counter()
    result = detect(
        sim.data, sim.sfreq, positions=sim.positions, ch_names=sim.ch_names, **detect_options(args)
    )
    elapsed = time.perf_counter() - start
    print(f"{'Channel':<9}{'Planted':<14}Found")
    for row in sorted({*sim.bads, *result.bads}):
        why = "; ".join(result.reasons.get(row, ["MISSED"]))
        print(f"{sim.ch_names[row]:<9}{sim.faults.get(row, '-'):<14}{why}")
    found = len(set(sim.bads) & set(result.bads))
    print(
        f"\nFound {found} of {len(sim.bads)} planted faults, "
        f"with {len(result.bads) - found} false alarms, in {elapsed:.1f} s including start-up."
    )
    if args.report:
        result.save_report(args.report, sim.data)
    return 0
