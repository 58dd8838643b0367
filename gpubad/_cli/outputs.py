"""Before any work: may a command on one recording write what it is about to?"""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

from gpubad._common.drafts import clear_abandoned_drafts
from gpubad._common.targets import check_folder, check_targets
from gpubad._common.writing import write_whole
from gpubad._detect.result import Result, report_html
from gpubad._engine.recording import Recording
from gpubad._input.companions import input_files
from gpubad._repair.destination import Destination
from gpubad._report.page import is_report_of
from gpubad._report.repairs import Outcomes


def other_inputs(args: argparse.Namespace) -> list[Path]:
    """The files that the flags name."""
    named = [getattr(args, flag, None) for flag in ("result", "settings", "positions")]
    named += [value for _, value in getattr(args, "reader_options", None) or ()]
    return [Path(name) for name in named if isinstance(name, str | Path) and os.path.isfile(name)]


def claim(
    args: argparse.Namespace,
    targets: list[Path],
    inputs: list[Path],
    is_ours: Callable[[Path], bool],
) -> None:
    for target in targets:
        check_folder(target)
    check_targets(targets, inputs + other_inputs(args), lambda own: args.overwrite or is_ours(own))
    clear_abandoned_drafts(targets)


def claim_outputs(
    args: argparse.Namespace, recording: Recording, clean: Destination | None = None
) -> None:
    """The files of the `clean` copy, and the report."""

    def is_ours(path: Path) -> bool:
        if path == args.report:
            return is_report_of(path, recording)
        return clean is not None and clean.may_replace(path)

    targets = (clean.files(recording) if clean else []) + ([args.report] if args.report else [])
    claim(args, targets, input_files(recording), is_ours)


def write_report(
    args: argparse.Namespace, result: Result, recording: Recording, done: Outcomes | None = None
) -> None:
    if args.report:
        write_whole(args.report, report_html(result, recording, done), input_files(recording))
