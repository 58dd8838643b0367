"""`gpubad detect`: judge one recording."""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from gpubad._cli.options import detect_options, input_options, method_options, output_options
from gpubad._cli.outputs import claim_outputs, write_report
from gpubad._detect.detect import judge
from gpubad._detect.marking import write_status
from gpubad._engine.run import resolve_method
from gpubad._input.assemble import load_recording
from gpubad._input.bids import own_table
from gpubad._input.description import Description
from gpubad._repair.repair import plan_repair, resolve_settings

SUMMARY = "judge one recording"
SHARED_OPTIONS = (method_options, input_options, output_options)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="anything that MNE reads, XDF, .npy, .npz or a text table",
    )
    add("--json", action="store_true", help="print the whole result as JSON, and nothing else")
    add("--report", type=Path, metavar="OUT.html", help="write a report")
    add(
        "--settings",
        type=Path,
        metavar="YAML",
        help="also print the repair plan under these settings",
    )


def run(args: argparse.Namespace) -> int:
    options, settings = detect_options(args), resolve_settings(args.settings)
    resolve_method(options.get("method", "auto"), options.get("sensitivity", 1.0))
    remarks = sys.stderr if args.json else sys.stdout
    with redirect_stdout(sys.stderr):  # readers log to standard output
        recording = load_recording(args.file, Description.from_options(options))
        claim_outputs(args, recording)
        table = own_table(args.file) if args.write_bids else None
        result = judge(recording, **options)
        write_report(args, result, recording)
    print(json.dumps(result.to_dict(), allow_nan=False) if args.json else result)
    if args.settings:
        plan = plan_repair(result, settings=settings)
        drop, interpolate = (
            ", ".join(result.ch_names[row] for row in rows) or "nothing"
            for rows in (plan.drop, plan.interpolate)
        )
        print(
            f"Plan ({plan.action}): drop {drop}; interpolate {interpolate}",
            *plan.notes,
            sep="\n",
            file=remarks,
        )
    if table:
        print(f"Updated {write_status(result, table)}", file=remarks)
    return 0
