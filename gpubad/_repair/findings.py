"""What is known of one recording before its repair: which channels are bad, and when."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpubad._common.checks import resolve_indices
from gpubad._common.limits import REPAIR_MEMORY
from gpubad._common.spans import in_samples, remaining_spans
from gpubad._detect.detect import judge
from gpubad._engine.outcome import Outcome, at_rate
from gpubad._engine.recording import Recording, Source
from gpubad._repair.edits import EditedSource
from gpubad._repair.learning.lessons import Run
from gpubad._repair.plan import RepairPlan, RepairSettings
from gpubad._repair.restore import Restoration, restore_channels
from gpubad._repair.weights import Interpolator
from gpubad._spatial.derivations import channel_keys
from gpubad._spatial.layout import Layout


@dataclass(frozen=True)
class Cleaning:
    """How recordings are to be repaired."""

    settings: RepairSettings = field(default_factory=RepairSettings)
    local: bool = False
    restore: bool = False
    learn: bool = False


class Case(NamedTuple):
    recording: Recording
    layout: Layout
    #: A result, a plan or a list.
    bads: Any
    marked: list[int]
    #: What patches are made from: the same samples, with their gradient history.
    source: Source
    origin: Any = "auto"
    #: Of an MNE object that has the sensors' geometry.
    info: Any = None


class Findings(NamedTuple):
    #: With those that are marked or over a cap, and without those that are `restored`.
    bads: set[int]
    restored: list[Restoration]
    #: In samples, for the channels that are known to be good at all other times.
    episodes: dict[int, np.ndarray]
    segments: np.ndarray
    run: Run


def examine(case: Case, how: Cleaning) -> Findings:
    recording, layout, total = case.recording, case.layout, case.recording.source.shape[2]
    listed = _listed(case)
    result = case.bads if isinstance(case.bads, Outcome) else None
    manual = set(case.marked) - (set(result.bads) if result else set())
    manual |= set(result.by_criterion.get("manual", [])) if result else set()
    left_out = result.left_out if result else dict.fromkeys(layout.outside, "not examined")
    recording = replace(recording, name=None, left_out=left_out, manual=sorted(manual))
    cleared = set(result.parameters.get("manual_changes", {}).get("cleared", []) if result else [])
    bads, judged = listed | manual | set(result.over_cap if result else []), listed - manual
    try:
        result = result and at_rate(result, recording.sfreq, total)
    except ValueError:
        # Its channels hold for other data from the same cap, such as epochs, and its times do not.
        if how.local or how.restore:
            raise
        result = None
    # Only `auto` tells when a channel is bad, and whether it is inverted or swapped.
    if (how.local or how.restore or how.learn) and not _is_by_auto(result):
        result = judge(recording, max_memory=REPAIR_MEMORY)
    segments = in_samples(result.bad_segments, result.sfreq) if result else recording.annotated
    restored: list[Restoration] = []
    times: dict[int, list[tuple[float, float]]] = {}
    passing: set[int] = set()
    if result is not None and _is_by_auto(result):
        found = judged.intersection(result.bads)
        times = {
            row: spans
            for row, spans in result.episodes.items()
            if row not in cleared and (row not in bads or row in found)
        }
        # Without spans, a bad channel's few good moments are not to be trusted.
        passing = times.keys() & result.spans.keys()
        if how.restore:
            interpolator = Interpolator(layout, case.origin, case.info)
            restored, after = restore_channels(recording, result, judged, interpolator)
            saved = {row for own in restored for row in own.rows}
            bads -= saved
            times = {row: spans for row, spans in times.items() if row not in saved}
            times |= {row: after.episodes[row] for row in saved & after.episodes.keys()}
    episodes = {row: in_samples(spans, recording.sfreq) for row, spans in times.items()}
    never = {*layout.outside, *(bads - passing)}
    run = Run(
        EditedSource(recording.source, [*restored]) if restored else recording.source,
        recording.sfreq,
        channel_keys(layout.names),
        remaining_spans(total, segments, recording.cuts()),
        episodes | dict.fromkeys(never, np.array([[0, total]])),
        learn=how.learn,
        patched=how.local,
    )
    return Findings(bads, restored, episodes, segments, run)


def _listed(case: Case) -> set[int]:
    bads, names = case.bads, case.layout.names
    if isinstance(bads, RepairPlan):
        return {*bads.drop, *bads.interpolate, *bads.leave}
    chosen = bads.bads if isinstance(bads, Outcome) else bads
    return set(resolve_indices("bads", chosen, len(names), names))


def _is_by_auto(result: Outcome | None) -> bool:
    return result is not None and "dead" in result.by_criterion
