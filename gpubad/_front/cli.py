"""The command line."""

import argparse
import json
import os
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from gpubad._backend import choose_backend
from gpubad._common.checks import check_number, parse_bytes
from gpubad._common.errors import one_line
from gpubad._common.version import __version__
from gpubad._front.check import run_check
from gpubad._front.detect import detect
from gpubad._front.marking import write_bids_status
from gpubad._front.repair import plan_repair, resolve_settings
from gpubad._simulate.simulate import simulate
from gpubad.criteria import preset
from gpubad.criteria._presets import METHODS

_DETECT_OPTIONS = (
    *(
        "method",
        "sensitivity",
        "seed",
        "exclude_bad_segments",
        "backend",
        "device",
        "dtype",
        "max_memory",
    ),
    *("sfreq", "positions", "units", "picks", "bads", "reference", "reader_options"),
)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 failed, 2 wrong usage, 130 interrupted."""
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"gpubad: warning: {one_line(message)}", file=sys.stderr
        )
        try:
            return int(args.run(args))
        except KeyboardInterrupt:
            print("gpubad: interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (OSError, ValueError, TypeError, ImportError, RuntimeError, MemoryError) as error:
            message, file = one_line(error), str(getattr(args, "file", ""))
            print(
                f"gpubad: {message if file in message else f'{file}: {message}'}", file=sys.stderr
            )
            return 1


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _reader_option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(
            f"expected KEY=VALUE, such as data_format=int32, got {text!r}"
        )
    try:
        return key, json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except ValueError:
        return key, value


def _method_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    add = parser.add_argument_group("detection").add_argument
    add("--method", choices=METHODS, help="default: auto")
    add("--sensitivity", type=float, help="for auto: above 1 flags more, below 1 fewer")
    add("--seed", type=int, help="for RANSAC's subsets; default: 0")
    add(
        "--exclude-bad-segments",
        action=argparse.BooleanOptionalAction,
        help="leave out BAD annotations, and times when all is bad; default: only for auto",
    )
    add = parser.add_argument_group("computing").add_argument
    add(
        "--backend",
        choices=("numpy", "torch", "cupy", "auto"),
        help="default: numpy; auto takes a GPU if there is one",
    )
    add("--device", help="such as cuda:1 or mps")
    add("--dtype", choices=("float32", "float64"), help="default: float32")
    add("--max-memory", metavar="SIZE", help="such as 1GB; default: half of what is free")
    return parser


def _input_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    add = parser.add_argument_group("input").add_argument
    add("--sfreq", type=float, metavar="HZ", help="for files that do not state their sampling rate")
    add(
        "--positions",
        metavar="MONTAGE",
        help="a montage's name or a file; default: from the recording or its channel names",
    )
    add("--units", help="V, mV, uV, T, fT, ...; for arrays and text files")
    add("--picks", type=_names, metavar="A,B", help="the channels or channel types to judge")
    add("--bads", type=_names, metavar="A,B", help="channels known to be bad")
    add("--reference", type=_names, metavar="A", help="the recording reference, which is never bad")
    add(
        "--reader-option",
        dest="reader_options",
        type=_reader_option,
        action="append",
        metavar="KEY=VALUE",
        help="passed to MNE's reader; may be repeated",
    )
    add("--write-bids", action="store_true", help="write the status to the dataset's channels.tsv")
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpubad", description="Find bad EEG and MEG channels.")
    parser.add_argument("--version", action="version", version=f"gpubad {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str, *parents: argparse.ArgumentParser) -> Any:
        sub = commands.add_parser(
            name, help=summary, description=summary, parents=list(parents), allow_abbrev=False
        )
        sub.set_defaults(run=run)
        return sub.add_argument

    method, source = _method_options(), _input_options()
    add = command("demo", _demo, "simulate a recording with known faults, and find them", method)
    add("--report", type=Path, metavar="OUT.html", help="write a report")
    add = command("detect", _detect, "judge one recording", method, source)
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="anything that MNE reads, .npy, .npz, .csv, .tsv or .txt",
    )
    add("--json", action="store_true", help="print the whole result as JSON, and nothing else")
    add("--report", type=Path, metavar="OUT.html", help="write a report")
    add(
        "--settings",
        type=Path,
        metavar="YAML",
        help="also print the repair plan under these settings",
    )
    add = command("batch", _batch, "judge many recordings; run it again to resume", method, source)
    add("paths", type=Path, nargs="+", metavar="PATH", help="files, folders or a BIDS root")
    add(
        "--out",
        "-o",
        type=Path,
        default=Path("gpubad-results"),
        metavar="FOLDER",
        help="default: %(default)s",
    )
    add("--jobs", "-j", type=int, help="local processes; default: one a core, or one with a GPU")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="use this Dask cluster, whose workers must see the files",
    )
    add("--compare", action="store_true", help="compare the four repair actions")
    add("--settings", type=Path, metavar="YAML", help="repair settings for --compare")
    add = command("check", _check, "verify and time every backend and device of this machine")
    add("--channels", type=int, default=128, help="default: %(default)s")
    add("--sfreq", type=float, default=500.0, metavar="HZ", help="default: %(default)g")
    add("--seconds", type=float, default=32.0, help="default: %(default)g")
    return parser


def _options(args: argparse.Namespace) -> dict[str, Any]:
    options = {
        key: value
        for key, value in vars(args).items()
        if key in _DETECT_OPTIONS and value is not None
    }
    return options | (
        {"reader_options": dict(options["reader_options"])} if "reader_options" in options else {}
    )


def _demo(args: argparse.Namespace) -> int:
    sim = simulate()
    print(
        f"Simulated {len(sim.data)} channels x {sim.sfreq:g} Hz x 60 s, "
        f"with blinks, alpha, muscle and {len(sim.faults)} faults.\n"
    )
    start = time.perf_counter()
    result = detect(
        sim.data, sim.sfreq, positions=sim.positions, ch_names=sim.ch_names, **_options(args)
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


def _detect(args: argparse.Namespace) -> int:
    settings = resolve_settings(args.settings)
    if (
        args.report
        and args.report.exists()
        and args.file.exists()
        and args.report.samefile(args.file)
    ):
        raise ValueError("--report names the recording itself. Choose another file.")
    remarks = sys.stderr if args.json else sys.stdout
    with redirect_stdout(sys.stderr):  # readers log to standard output
        result = detect(args.file, **_options(args))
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


def _batch(args: argparse.Namespace) -> int:
    from gpubad._front.cohort.batch import run_batch

    options, settings = _options(args), resolve_settings(args.settings)
    # What would fail for every recording alike is refused once, here.
    preset(options.get("method", "auto"), options.get("sensitivity", 1.0))
    parse_bytes("--max-memory", options.get("max_memory", 1))
    check_number("--jobs", 1 if args.jobs is None else args.jobs, 1, 1024)
    if args.scheduler is None:
        choose_backend(None, args.backend, args.device, args.dtype)
    if args.positions and Path(args.positions).is_file():
        options["positions"] = os.path.abspath(args.positions)
    compare = settings if args.compare or args.settings else None
    rows = run_batch(
        args.paths,
        args.out,
        options,
        jobs=args.jobs,
        scheduler=args.scheduler,
        compare=compare,
        write_bids=args.write_bids,
    )
    failed = [row for row in rows if row["status"] == "failed"]
    for row in failed:
        print(f"gpubad: {row['recording']}: {row['remarks']}", file=sys.stderr)
    print(f"{len(rows) - len(failed)} done, {len(failed)} failed. Open {args.out / 'index.html'}")
    return 1 if failed else 0


def _check(args: argparse.Namespace) -> int:
    check_number("--channels", args.channels, 16)
    check_number("--seconds", args.seconds, 6)
    return 0 if run_check(args.channels, args.sfreq, args.seconds, print) else 1
