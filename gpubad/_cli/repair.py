"""`gpubad repair`: judge one recording, and write a clean copy."""

import argparse
from pathlib import Path

from gpubad._cli.options import (
    cleaning_options,
    detect_options,
    input_options,
    method_options,
    output_options,
    repair_options,
)
from gpubad._cli.outputs import claim_outputs, write_report
from gpubad._detect.belonging import check_belongs, reading_options
from gpubad._detect.marking import write_status
from gpubad._detect.result import Result
from gpubad._input.assemble import load_recording
from gpubad._input.bids import own_table
from gpubad._input.description import Description
from gpubad._output import formats
from gpubad._repair.cleaning import decide, detect_for_repair, for_report, write
from gpubad._repair.destination import destination
from gpubad._repair.record import in_words
from gpubad._report.wording import for_terminal

SUMMARY = "judge one recording, and write a clean copy"
SHARED_OPTIONS = (repair_options, method_options, input_options, output_options)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="anything that `gpubad detect` reads")
    add(
        "--out",
        "-o",
        type=Path,
        required=True,
        metavar="CLEAN",
        help="a .fif, .edf, .bdf or .vhdr file",
    )
    add(
        "--result",
        type=Path,
        metavar="RESULT.json",
        help="use this result, such as one saved from a report",
    )
    add("--settings", type=Path, metavar="YAML", help="repair settings")
    add("--report", type=Path, metavar="OUT.html", help="write a report, with before and after")


def run(args: argparse.Namespace) -> int:
    options, how = detect_options(args), cleaning_options(args)
    formats.format_of(args.out)
    result = None if args.result is None else Result.load(args.result)
    if result is not None:
        options = reading_options(result, args.file) | options
    recording = load_recording(args.file, Description.from_options(options))
    clean = destination(args.out, recording, args.overwrite)
    claim_outputs(args, recording, clean)
    table = own_table(args.file) if args.write_bids else None
    if result is None:
        result = detect_for_repair(recording, options)
    else:
        check_belongs(result, recording)
    (job,) = decide([(recording, result)], how)
    record = write(job, clean)
    write_report(args, result, recording, for_report(job, record))
    print(result, for_terminal(in_words(record)), sep="\n")
    print(f"Wrote {args.out} and {clean.record}")
    if table:
        print(f"Updated {write_status(result, table)}")
    return 0
