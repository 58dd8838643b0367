"""Self-contained HTML pages. Every value passes through Jinja's escaping."""

import html
import json
import math
import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from gpubad._engine.outcome import Outcome, file_name, layout_of_result
from gpubad._engine.recording import Recording
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._input.fingerprint import identity
from gpubad._input.mne_objects import is_mne
from gpubad._report import charts, evidence, lanes, repairs, wording
from gpubad._spatial.clustering import recommendation

_HEAD_BYTES = 2048


@cache
def _templates(package: str) -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(own) for own in (package, __package__)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, package: str = "gpubad._report", **values: Any) -> str:
    """A template from the folder of `package`, which may extend those of this one."""
    return str(_templates(package).get_template(template).render(wording=wording, **values))


def render_summary(result: Outcome) -> str:
    return render("summary.html", result=result)


def render_report(result: Outcome, data: Any, done: repairs.Outcomes | None = None) -> str:
    if data is not None and not isinstance(data, Recording):
        said = Description(
            None if is_mne(data) else result.sfreq,
            ch_names=result.ch_names,
            ch_types=result.ch_types,
            picks=slice(None),
            reader_options=result.parameters.get("reader_options"),
        )
        data = load_recording(data, said)
    head_map = result.clustering and charts.head_map_of(
        layout_of_result(result), result.bads, result.clustering
    )
    bad, near = evidence.entries(result, data)
    # What the page corrects. Window scores would be most of it, and no repair needs them.
    stored = replace(result, window_scores={}, window_times={}).to_dict()
    return render(
        "report.html",
        result=result,
        title=file_name(result.source) if result.source else "Recording",
        made_from=identity(data) if data and data.on_host else "",
        parameters=stored["parameters"],
        bad=bad,
        near=near,
        record=done and done.record,
        methods_text=done and done.methods_text,
        repaired=done and repairs.before_and_after(done, result, data),
        lanes=lanes,
        stored=json.dumps(stored, allow_nan=False, separators=(",", ":")),
        charts=charts,
        bar=_bar_length,
        overview=charts.overview_of(result),
        head_map=head_map,
        recommendation=recommendation(result.clustering),
    )


def _bar_length(badness: float) -> float:
    return math.log(badness / charts.LEAST_BADNESS, charts.MOST_BADNESS / charts.LEAST_BADNESS)


def is_report_of(path: Path, recording: Recording) -> bool:
    """Before release 0.4, a report had only the name of its recording."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES).decode(errors="replace")
    title = re.match(r"<!DOCTYPE html>.*?<title>(.*?) - gpubad</title>", head, re.DOTALL)
    if made_from := re.search(r'<meta name="gpubad-input" content="(\w*)">', head):
        return made_from[1] == identity(recording)
    return title is not None and html.unescape(title[1]) == file_name(recording.name or "Recording")
