"""The cohort's summary table, index page and comparison of repair actions."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpubad._cohort.grid import channel_grid
from gpubad._common.errors import warnings_to
from gpubad._common.writing import write_whole
from gpubad._detect.result import Result
from gpubad._repair.decide.plan import ACTIONS, RepairSettings
from gpubad._repair.repair import plan_repair
from gpubad._report.page import render
from gpubad._report.wording import criteria_of

Row = dict[str, Any]
_SUMMARY = ("recording", "status", "n_bad", "n_channels", "clustering", "bad_channels", "remarks")
REPAIR_COLUMNS = ("n_dropped", "n_replaced", "n_patched", "n_restored", "n_left_bad")
_COMPARISON = (
    "recording",
    "action",
    "clustering",
    "n_bad",
    "n_dropped",
    "n_interpolated",
    "n_left",
    "dropped",
    "remarks",
)
_ORDER = {"mild": 1, "warning": 2, "moderate": 2, "exclude": 3, "severe": 3, "failed": 4}


def summary_row(result: Result) -> Row:
    return {
        "status": result.status,
        "n_bad": len(result.bads),
        "n_channels": len(result.ch_names) - len(result.left_out),
        "clustering": result.clustering["severity"] if result.clustering else "",
        "bad_channels": ", ".join(result.bad_names),
        "remarks": " ".join(result.unreliable),
        "channels": {
            name: next(iter(criteria_of(result, row)), "")
            for row, name in enumerate(result.ch_names)
            if row not in result.left_out
        },
    }


def comparison_rows(result: Result, settings: RepairSettings) -> list[Row]:
    rows = []
    for action in ACTIONS:
        row: Row = {"action": action, "n_bad": len(result.bads)}
        try:
            with warnings_to():  # the plan's notes say the same
                plan = plan_repair(result, settings=replace(settings, clustering_action=action))
        except ValueError:
            rows.append(
                row | {"clustering": "severe", "remarks": "Refused: the clustering is severe."}
            )
            continue
        rows.append(
            row
            | {
                "clustering": plan.clustering["severity"] if plan.clustering else "",
                "n_dropped": len(plan.drop),
                "n_interpolated": len(plan.interpolate),
                "n_left": len(plan.kept) - len(result.left_out),
                "dropped": ", ".join(result.ch_names[own] for own in plan.drop),
                "remarks": " ".join(plan.notes),
            }
        )
    return rows


def write_pages(
    out: Path, summary: list[Row], comparison: list[Row] | None, sources: Sequence[Path] = ()
) -> None:
    clean = ("clean",) if any("clean" in row for row in summary) else ()
    counted = REPAIR_COLUMNS if clean else ()
    write = partial(write_whole, sources=sources)
    columns = (*_SUMMARY, "path", "result", "report", *clean, *counted)
    write(out / "summary.csv", _table(columns, summary))
    counts = ", ".join(
        f"{count} {status}" for status, count in Counter(row["status"] for row in summary).items()
    )
    links = ["summary.csv"] + (["compare.html"] if comparison is not None else [])
    lead = f"{len(summary)} recordings: {counts}."
    write(
        out / "index.html",
        render(
            "table.html",
            "gpubad._cohort",
            title="Bad channels",
            lead=lead,
            links=links,
            columns=(*_SUMMARY[:-2], *counted[:3], *_SUMMARY[-2:]),
            rows=summary,
            grid=channel_grid(summary),
            order=_ORDER,
        ),
    )
    if comparison is not None:
        write(out / "compare.csv", _table(_COMPARISON, comparison))
        lead = "What each action would do with the same detection."
        write(
            out / "compare.html",
            render(
                "table.html",
                "gpubad._cohort",
                title="Repair actions",
                lead=lead,
                links=["index.html", "compare.csv"],
                columns=_COMPARISON,
                rows=comparison,
                grid=None,
                order=_ORDER,
            ),
        )


def _table(columns: tuple[str, ...], rows: list[Row]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [columns, *([_inert(row.get(column, "")) for column in columns] for row in rows)]
    )
    return buffer.getvalue()


def _inert(value: Any) -> Any:
    """Text that a spreadsheet will not run as a formula, even one that splits at semicolons."""
    return (
        re.sub(r"(^|[;\t\r\n])(?=\s*[=+\-@])", r"\1'", value) if isinstance(value, str) else value
    )
