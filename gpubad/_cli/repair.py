"""`gpubad repair`: judge one recording, and write a clean copy."""

import argparse
from pathlib import Path

from gpubad._cli.options import (
    cleaning_options,
    detect_options,
    input_options,
    method_options,
    repair_options,
)
from gpubad._common.units import units_of
from gpubad._common.writing import refuse_to_replace, write_whole
from gpubad._detect.marking import write_bids_status
from gpubad._detect.result import Result, report_html
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._output import formats
from gpubad._repair.cleaning import (
    check_target,
    decide,
    detect_for_repair,
    for_report,
    input_files,
    write,
)
from gpubad._repair.record import in_words, record_path
from gpubad._report.wording import for_terminal

SUMMARY = "judge one recording, and write a clean copy"
SHARED_OPTIONS = (repair_options, method_options, input_options)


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
        options = _as_it_was_read(result) | options
    recording = load_recording(args.file, Description.from_options(options))
    check_target(args.out, recording)
    if args.report:
        refuse_to_replace(args.report, [*input_files(recording), *filter(None, [args.result])])
        if args.report.resolve() in (args.out.resolve(), record_path(args.out).resolve()):
            raise ValueError("--report names the clean file or its record. Choose another.")
    result = result or detect_for_repair(recording, options)
    (job,) = decide([(recording, result)], how)
    record = write(job, args.out)
    if args.report:
        write_whole(args.report, report_html(result, recording, for_report(job, record)))
    print(result, for_terminal(in_words(record)), sep="\n")
    print(f"Wrote {args.out} and {record_path(args.out)}")
    if args.write_bids:
        print(f"Updated {write_bids_status(result, args.file)}")
    return 0


def _as_it_was_read(result: Result) -> dict[str, object]:
    """What was said about the file for the detection, so that it need not be said again."""
    units = units_of(result.parameters.get("si_per_unit", 1.0), result.ch_types[0])
    known = result.parameters.get("units_known") and not result.parameters.get("sensor_geometry")
    return {
        "sfreq": result.sfreq,
        "units": units if known else None,
        "reader_options": result.parameters.get("reader_options") or None,
    }
