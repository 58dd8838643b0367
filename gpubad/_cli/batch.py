"""`gpubad batch`: judge many recordings; run it again to resume."""

import argparse
import os
import sys
from pathlib import Path

from gpubad._backend import choose_backend
from gpubad._cli.options import (
    cleaning_options,
    detect_options,
    input_options,
    method_options,
    output_options,
    repair_options,
)
from gpubad._cli.outputs import other_inputs
from gpubad._common.checks import check_number, parse_bytes
from gpubad._repair.repair import resolve_settings
from gpubad._report.wording import for_terminal
from gpubad.criteria import preset

SUMMARY = "judge many recordings; run it again to resume"
SHARED_OPTIONS = (method_options, input_options, repair_options, output_options)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", type=Path, nargs="+", metavar="PATH", help="files, folders or a BIDS root")
    add(
        "--out",
        "-o",
        type=Path,
        default=Path("gpubad-results"),
        metavar="FOLDER",
        help="default: %(default)s",
    )
    add("--jobs", "-j", type=int, help="local processes; default: one a core, or one a GPU")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="use this Dask cluster, whose workers must see the files",
    )
    add("--compare", action="store_true", help="compare the four repair actions")
    add("--settings", type=Path, metavar="YAML", help="settings for --compare and --repair")
    add("--repair", action="store_true", help="also write clean copies; for BIDS, a derivative")
    add(
        "--together",
        action="store_true",
        help="give the runs of one visit the same channels",
    )


def run(args: argparse.Namespace) -> int:
    from gpubad._cohort.batch import run_batch
    from gpubad._cohort.pages import REPAIR_COLUMNS

    options, settings = detect_options(args), resolve_settings(args.settings)
    # What would fail for every recording alike is refused once, here.
    preset(options.get("method", "auto"), options.get("sensitivity", 1.0))
    parse_bytes("--max-memory", options.get("max_memory", 1))
    check_number("--jobs", 1 if args.jobs is None else args.jobs, 1, 1024)
    if args.scheduler is None:
        choose_backend(None, args.backend, args.device, args.dtype)
    if args.positions and Path(args.positions).is_file():
        options["positions"] = os.path.abspath(args.positions)
    switched = any(own is not None for own in (args.local, args.restore, args.learn, args.action))
    if not args.repair and (switched or args.together or args.accept_unreliable):
        raise ValueError(
            "--local, --restore, --learn, --accept-unreliable, --together and --action belong to "
            "--repair. Add it."
        )
    compare = settings if args.compare or args.settings else None
    rows = run_batch(
        args.paths,
        args.out,
        options,
        jobs=args.jobs,
        scheduler=args.scheduler,
        compare=compare,
        write_bids=args.write_bids,
        how=cleaning_options(args) if args.repair else None,
        together=args.together,
        overwrite=args.overwrite,
        other_inputs=other_inputs(args),
    )
    failed = [row for row in rows if row["status"] == "failed"]
    said = [f"{row['recording']}: {own}" for row in rows for own in row.get("about_the_repair", ())]
    if said:
        print(for_terminal(said))
    if repaired := [row for row in rows if "n_dropped" in row]:
        totals = (f"{sum(row[own] for row in repaired)} {own[2:]}" for own in REPAIR_COLUMNS)
        print(f"Channels in all: {', '.join(totals).replace('_', ' ')}")
    for row in failed:
        print(for_terminal([f"gpubad: {row['recording']}: {row['remarks']}"]), file=sys.stderr)
    print(f"{len(rows) - len(failed)} done, {len(failed)} failed. Open {args.out / 'index.html'}")
    return 1 if failed else 0
