"""Decides what a cohort still needs, runs it, and writes each outcome as it arrives."""

import os
import re
import sys
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

from gpubad._cohort import discovery, pages, workers
from gpubad._cohort.contents import COMPARISON, SUMMARY
from gpubad._cohort.folder import Folder
from gpubad._cohort.outputs import Outputs
from gpubad._cohort.task import Repairs, Sitting
from gpubad._cohort.visits import visits
from gpubad._common.checks import listing
from gpubad._common.errors import one_line
from gpubad._detect.marking import write_status
from gpubad._detect.result import Result
from gpubad._input.bids import linked_tables, own_table
from gpubad._input.bids_layout import is_bids_root
from gpubad._output.bids import dataset
from gpubad._repair.decide.case import Cleaning
from gpubad._repair.decide.plan import RepairSettings
from gpubad._report.wording import for_terminal


def run_batch(
    paths: Sequence[Path],
    out: Path,
    options: dict[str, Any],
    *,
    jobs: int | None,
    scheduler: str | None,
    compare: RepairSettings | None,
    write_bids: bool,
    how: Cleaning | None = None,
    together: bool = False,
    overwrite: bool = False,
    other_inputs: Sequence[Path] = (),
) -> list[pages.Row]:
    """The summary's rows; a recording that failed has the status "failed"."""
    out = Path(os.path.abspath(out))
    recordings = discovery.find_recordings(paths, out)
    root = None if how is None else _dataset_among(paths, out)
    folder = Folder(out, paths, recordings, root, overwrite)
    outputs = {path: Outputs(path, folder, options, how) for path in recordings}
    labels = discovery.labels(recordings)
    derived = [path for path, own in outputs.items() if own.to and own.to.in_dataset]
    tables = [out / name for name in (*SUMMARY, *(COMPARISON if compare else ()))]
    shared = dataset.shared_files(root, out, derived) if root else {}
    inputs = [*other_inputs, *(own.source for own in shared.values())]
    inputs += [file for own in outputs.values() for file in own.inputs]
    run = partial(workers.run_locally, options=options, jobs=jobs)
    if scheduler is not None:
        run = partial(workers.run_on_cluster, options=options, address=scheduler)
    repairs = how and Repairs(how, {path: folder.destination(path) for path in recordings})

    alone: list[Sitting] = [(path,) for path in recordings]
    sittings = visits(list(recordings), options) if together else alone
    todo = _still_to_do(sittings, outputs)
    redone = [outputs[path] for sitting in todo for path in sitting]
    verdicts = {target: True for target, file in shared.items() if file.is_at(target)}
    verdicts |= {table: False for own in redone for table in own.edited_tables()}

    with folder.claimed(how is not None, [*tables, *shared], inputs, verdicts):
        current = len(recordings) - len(redone)
        print(f"{len(recordings)} recordings, {current} up to date.", file=sys.stderr)
        if together:
            print(for_terminal(_about_visits(sittings, labels)))
        if root:
            dataset.describe_dataset(root, out)
        errors = _detect_all(partial(run, repairs=repairs), todo, outputs) if todo else {}
        kept = list(tables)
        if root:
            cleaned = [path for path in derived if path not in errors]
            kept += dataset.finish_dataset(root, out, cleaned)
        if write_bids:
            errors |= _write_statuses([own for own in outputs.values() if own.path not in errors])
        for path in (path for path in derived if path not in errors):
            outputs[path].stamp()  # the dataset may have changed its sidecars
        errors = {
            path: _without_folders(why, path, outputs[path].result, *other_inputs)
            for path, why in errors.items()
        }
        summary, comparison = _rows(outputs, recordings, labels, errors, compare)
        pages.write_pages(out, summary, comparison if compare else None, list(recordings))
        left = folder.left_behind()
        if not todo and not folder.withdrawn:  # an earlier comparison is still true
            kept += [out / name for name in COMPARISON]
        folder.keep_only_shared(kept)
    for source, files in left.items():
        line = f"{source} is not in the source any more, and is left out of the tables."
        print(for_terminal([f"{line} Still in {out.name}: {listing(files)}"]), file=sys.stderr)
    return summary


def _dataset_among(paths: Sequence[Path], out: Path) -> Path | None:
    roots = {Path(os.path.abspath(path)) for path in paths if path.is_dir() and is_bids_root(path)}
    if len(roots) > 1:
        raise ValueError(
            "A derivative has one source. Repair each BIDS dataset in a run of its own."
        )
    root = next(iter(roots), None)
    if root and out.exists() and out.samefile(root):
        raise ValueError(f"{out} is the source itself. Choose a new --out for the derivative.")
    return root


def _still_to_do(sittings: list[Sitting], outputs: dict[Path, Outputs]) -> list[Sitting]:
    for sitting in sittings:
        for path in sitting:
            outputs[path].together = [outputs[own] for own in sitting if own != path]
    return [own for own in sittings if not all(outputs[path].is_current() for path in own)]


def _about_visits(sittings: list[Sitting], labels: dict[Path, str]) -> list[str]:
    joined = [", ".join(labels[path] for path in own) for own in sittings if len(own) > 1]
    alone = ", ".join(labels[own[0]] for own in sittings if len(own) == 1)
    why = "Repaired alone, since no name or header shows another run of the same visit"
    return [f"Repaired together: {own}" for own in joined] + [f"{why}: {alone}"] * bool(alone)


def _detect_all(
    run: workers.Runner, todo: list[Sitting], outputs: dict[Path, Outputs]
) -> dict[Path, str]:
    errors, count = {}, sum(map(len, todo))
    for number, (path, done) in enumerate(workers.with_second_chances(run, todo), start=1):
        outputs[path].store(done)
        if done.error is not None:
            errors[path] = done.error
        line = f"[{number}/{count}] {path.name}: {'failed' if done.error else 'done'}"
        print(for_terminal([line]), file=sys.stderr)
    return errors


def _write_statuses(judged: list[Outputs]) -> dict[Path, str]:
    errors, linked = {}, cache(linked_tables)
    for own in judged:
        try:
            write_status(Result.load(own.result), own_table(own.path, linked))
        except (OSError, ValueError) as error:
            errors[own.path] = one_line(error)
        own.note_inputs()  # our own change to channels.tsv must not look like a new recording
    for own in judged:
        own.stamp()
    return errors


def _rows(
    outputs: dict[Path, Outputs],
    within_study: dict[Path, str],
    labels: dict[Path, str],
    errors: dict[Path, str],
    compare: RepairSettings | None,
) -> tuple[list[pages.Row], list[pages.Row]]:
    """Of the summary, and of the comparison."""
    summary, comparison = [], []
    for path, own in outputs.items():
        row: pages.Row = {"recording": labels[path], "path": within_study[path]}
        if own.result.exists():
            result = Result.load(own.result)
            row |= {"result": own.result.name, "report": own.report.name}
            if compare:
                comparison += [row | entry for entry in pages.comparison_rows(result, compare)]
            row |= pages.summary_row(result)
            row |= {"clean": os.path.relpath(own.clean, own.result.parent)} if own.clean else {}
            row |= own.about_the_repair()
            row["remarks"] = " ".join([row["remarks"], *row["about_the_repair"]]).strip()
        if path in errors:
            row |= {"status": "failed", "remarks": errors[path]}
        summary.append(row)
    return summary, comparison


def _without_folders(message: str, *files: Path) -> str:
    """The folders that hold these files, wherever a path in `message` begins with one."""
    folders = {
        folder
        for file in files
        for own in (file.absolute(), file.resolve())
        for folder in own.parents
    }
    spelled = [" ".join(str(own).split()) + os.sep for own in folders if own.name]
    pattern = "|".join(map(re.escape, sorted(spelled, key=len, reverse=True)))
    return re.sub(pattern, "", message)
