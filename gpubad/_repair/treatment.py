"""Everything that one repair does to one recording, decided before any sample is written."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.spans import in_samples, merge_spans
from gpubad._engine.outcome import Outcome
from gpubad._engine.recording import Recording
from gpubad._repair.edits import EditedSource
from gpubad._repair.local import MOSTLY_GOOD, Patch, add_patches, crowded_times
from gpubad._repair.plan import RepairPlan
from gpubad._repair.restore import Restoration, restore_channels
from gpubad._repair.weights import Interpolator


@dataclass
class Treatment:
    #: For the channels that are treated whole.
    plan: RepairPlan
    #: The recording, restored and patched.
    source: EditedSource
    restored: list[Restoration] = field(default_factory=list)
    patches: list[Patch] = field(default_factory=list)
    #: Sample ranges: those that detection left out, and those that could not be patched.
    segments: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    notes: list[str] = field(default_factory=list)


def prescribe(
    recording: Recording,
    result: Outcome,
    bads: set[int],
    plan_without: Callable[[set[int]], RepairPlan],
    interpolator: Interpolator,
    *,
    local: bool,
    restore: bool,
) -> Treatment:
    """`result` says what is wrong with the `bads`, and when. `plan_without` plans for them, less
    the rows that are saved here."""
    source, notes = EditedSource(recording.source, []), []
    judged = bads - set(result.by_criterion.get("manual", []))
    cleared = set(result.parameters.get("manual_changes", {}).get("cleared", []))
    segments = in_samples(result.bad_segments, result.sfreq)
    restored: list[Restoration] = []
    if restore:
        restored, after = restore_channels(recording, result, judged, interpolator)
        source.edits += restored
    saved = {row for own in restored for row in own.rows}
    episodes = {row: spans for row, spans in result.episodes.items() if row not in saved}
    if restored:
        episodes |= {row: after.episodes[row] for row in saved & after.episodes.keys()}
    if not local:
        return Treatment(plan_without(saved), source, restored, segments=segments)

    passing = {
        row: in_samples(spans, result.sfreq)
        for row, spans in episodes.items()
        if row not in cleared
        and (row not in bads or (row in judged and row in result.bads))
        and np.diff(spans).sum() * result.sfreq < MOSTLY_GOOD * result.n_samples
    }
    good = ~interpolator.mask([*(bads - saved - passing.keys()), *result.over_cap])
    stuck = [
        row
        for row in passing
        if interpolator.obstacle(
            row, good & ~interpolator.mask([row]), meg_geometry=recording.sensor_geometry
        )
    ]
    if stuck:
        names = listing(result.ch_names[row] for row in stuck)
        notes.append(f"The episodes of {names} cannot be interpolated. Are positions missing?")
    passing = {row: spans for row, spans in passing.items() if row not in stuck}
    good &= ~interpolator.mask(list(bads.intersection(stuck)))
    patches, unpatched = add_patches(
        source, result.sfreq, passing, interpolator, good, segments, recording.cuts()
    )
    crowded = crowded_times(passing, interpolator.kinds, good & interpolator.usable)
    segments = merge_spans(np.vstack([segments, unpatched, crowded]))
    return Treatment(
        plan_without(saved | passing.keys()), source, restored, patches, segments, notes
    )


def describe(
    treatment: Treatment, names: list[str], in_seconds: Callable[[np.ndarray], np.ndarray]
) -> dict[str, Any]:
    """What was done to which channel, and when, in seconds."""

    def seconds(spans: Any) -> list[list[float]]:
        return list(in_seconds(merge_spans(np.reshape(spans, (-1, 2)))).tolist())

    plan, patched = treatment.plan, sorted({patch.row for patch in treatment.patches})
    return {
        "action": plan.action,
        "dropped": [names[row] for row in plan.drop],
        "interpolated": [names[row] for row in plan.interpolate],
        "interpolated_locally": {
            names[row]: seconds([(p.start, p.stop) for p in treatment.patches if p.row == row])
            for row in patched
        },
        "restored": [
            {
                "fault": "inverted" if len(own.rows) == 1 else "swapped",
                "channels": [names[row] for row in own.rows],
                "seconds": seconds([own.start, own.stop])[0],
            }
            for own in treatment.restored
        ],
        "left_bad": [names[row] for row in plan.leave],
        "bad_segments": seconds(treatment.segments),
        "notes": [*plan.notes, *treatment.notes],
    }
