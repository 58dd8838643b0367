"""`gpubad demo`: simulate a recording with known faults, and find them."""

import argparse
import time
from pathlib import Path

from gpubad._cli.options import detect_options, method_options, output_options
from gpubad._cli.outputs import claim_outputs, write_report
from gpubad._cli.watch import watch
from gpubad._detect.detect import judge
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._live.feeds import demo
from gpubad._live.feeds.replay import Replay
from gpubad._repair.cleaning import decide, for_report, write
from gpubad._repair.decide.case import Cleaning
from gpubad._repair.destination import destination
from gpubad._repair.record import in_words
from gpubad._simulate.simulate import simulate

SUMMARY = "simulate a recording with known faults, and find them"
SHARED_OPTIONS = (method_options, output_options)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--report", type=Path, metavar="OUT.html", help="write a report")
    add(
        "--out",
        "-o",
        type=Path,
        metavar="CLEAN",
        help="repair it, and write a .fif, .edf, .bdf or .vhdr file",
    )
    add("--watch", action="store_true", help="show electrodes failing and being mended, live")


def _watch(args: argparse.Namespace) -> int:
    if args.report or args.out or args.method not in (None, "auto"):
        raise ValueError(
            "--watch runs auto and writes nothing: leave out --method, --out and --report."
        )
    return watch(Replay(demo.sitting(), "A simulated sitting"), args)


def run(args: argparse.Namespace) -> int:
    if args.watch:
        return _watch(args)
    sim = simulate()
    print(
        f"Simulated {len(sim.data)} channels x {sim.sfreq:g} Hz x 60 s, "
        f"with blinks, alpha, muscle and {len(sim.faults)} faults.\n"
    )
    start = time.perf_counter()
    recording = load_recording(
        sim.data, Description(sim.sfreq, sim.positions, sim.ch_names, units="V")
    )
    clean = destination(args.out, recording, args.overwrite) if args.out else None
    claim_outputs(args, recording, clean)
    result = judge(recording, **detect_options(args))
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
    repaired = None
    if clean:
        (job,) = decide([(recording, result)], Cleaning())
        record = write(job, clean)
        repaired = for_report(job, record)
        print("", *in_words(record), f"Wrote {args.out} and {clean.record}", sep="\n")
    write_report(args, result, recording, repaired)
    return 0
