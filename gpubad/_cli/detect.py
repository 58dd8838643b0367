"""`gpubad detect`: judge one recording."""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from gpubad._cli.options import detect_options, input_options, method_options
from gpubad._common.writing import refuse_to_replace
from gpubad._detect.detect import detect
from gpubad._detect.fingerprint import files_of
from gpubad._detect.marking import write_bids_status
from gpubad._repair.repair import plan_repair, resolve_settings

SUMMARY = "judge one recording"
SHARED_OPTIONS = (method_options, input_options)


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
    settings = resolve_settings(args.settings)
    if args.report and args.file.exists():
        refuse_to_replace(args.report, files_of(args.file))
    remarks = sys.stderr if args.json else sys.stdout
    with redirect_stdout(sys.stderr):  # readers log to standard output
        result = detect(args.file, **detect_options(args))
        if args.report:
            result.save_report(args.report)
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
    if args.write_bids:
        print(f"Updated {write_bids_status(result)}", file=remarks)
    return 0
