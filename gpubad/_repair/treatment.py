"""Everything that a repair does to each run of a sitting, decided before any sample is written."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.spans import merge_spans
from gpubad._repair.edits import EditedSource
from gpubad._repair.findings import Case, Cleaning, Findings, examine
from gpubad._repair.learning.predictor import USELESS, Predictor
from gpubad._repair.local import MOSTLY_GOOD, Patch, add_patches, crowded_times
from gpubad._repair.plan import RepairPlan, plan_for
from gpubad._repair.restore import Restoration
from gpubad._repair.sittings import agree_on_channels
from gpubad._repair.touch_ups import Filling, Shift, baseline_shifts, fillings
from gpubad._repair.weights import Trial, Weights
from gpubad._report.wording import NO_BETTER


@dataclass
class Treatment:
    #: The recording, restored and patched.
    source: EditedSource
    predictor: Predictor
    restored: list[Restoration]
    #: Sample ranges: those that detection left out, and those that could not be patched.
    segments: np.ndarray
    patches: list[Patch] = field(default_factory=list)
    touch_ups: list[Filling | Shift] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: For the channels that are treated whole, and the mask of those that they may draw on.
    plan: RepairPlan = field(init=False)
    good: np.ndarray = field(init=False)

    @property
    def still_bad(self) -> list[int]:
        """The rows that keep or get a mark."""
        done = {*self.plan.drop, *self.plan.interpolate}
        return sorted({*np.flatnonzero(~self.good).tolist(), *self.plan.leave} - done)

    def edited(self) -> dict[int, np.ndarray]:
        """By row, the ranges of samples that the source's edits change."""
        spans: dict[int, list[tuple[int, int]]] = {}
        single: list[Patch | Filling | Shift] = [*self.patches, *self.touch_ups]
        for edit in single:
            spans.setdefault(edit.row, []).append((edit.start, edit.stop))
        for own in self.restored:
            for row in own.rows:
                spans.setdefault(row, []).append((own.start, own.stop))
        return {row: merge_spans(np.array(own)) for row, own in spans.items()}

    def trials(self, each: Sequence[Weights]) -> dict[int, Trial]:
        """By row, with `each` for the whole channels. Patches count by their length."""
        found = {
            row: trial
            for own in each
            for row, trial in zip(own.targets.tolist(), own.trials, strict=True)
        }
        for row in {patch.row for patch in self.patches} - set(self.plan.drop):
            patches = [patch for patch in self.patches if patch.row == row]
            lengths = [patch.stop - patch.start for patch in patches]
            trials = [patch.weights.trials[0] for patch in patches]
            error = np.average([own.error**2 for own in trials], weights=lengths) ** 0.5
            found[row] = trials[int(np.argmax(lengths))]._replace(error=float(error))
        return dict(sorted(found.items()))

    def no_better_than_zeros(self, each: Sequence[Weights]) -> list[str]:
        """A warning, if there is cause for one."""
        names, trials = self.plan.ch_names, self.trials(each).items()
        useless = [f"{names[row]} ({own.error:.2f})" for row, own in trials if own.error >= USELESS]
        what = f"The repair of {listing(useless)} is expected to be {NO_BETTER}, whose error is 1."
        other_way = "" if self.predictor.learn else ", or try learn=True (--learn)"
        return [f"{what} Drop such channels{other_way}."] if useless else []


def prescribe(cases: Sequence[Case], how: Cleaning) -> list[Treatment]:
    """The runs teach each other, and keep the same channels."""
    how = how if how.settings.enabled else Cleaning(how.settings)
    findings = [examine(case, how) for case in cases]
    treatments = []
    for case, found in zip(cases, findings, strict=True):
        others = [own.run for own in findings if own is not found]
        predictor = Predictor(case.layout, case.origin, case.info, found.run, others, how.learn)
        treatments.append(_treatment(case, found, predictor, how))
    if len(cases) > 1 and how.settings.enabled:
        plans = agree_on_channels([own.plan for own in treatments])
        for treatment, plan in zip(treatments, plans, strict=True):
            treatment.plan = plan
    return treatments


def _treatment(case: Case, found: Findings, predictor: Predictor, how: Cleaning) -> Treatment:
    source = EditedSource(case.source, [*found.restored])
    treatment = Treatment(source, predictor, found.restored, found.segments)
    local = how.local and how.settings.interpolate
    patched = _patch(treatment, case, found) if local else set()
    saved, whole = patched.union(*(own.rows for own in found.restored)), found.bads - patched
    if isinstance(case.bads, RepairPlan):
        drop, interpolate, leave = (
            sorted(set(rows) - saved)
            for rows in (case.bads.drop, case.bads.interpolate, case.bads.leave)
        )
        plan = replace(case.bads, drop=drop, interpolate=interpolate, leave=leave)
    else:
        learn = how.learn and how.settings.interpolate
        taught = predictor.taught(sorted(whole), ~predictor.mask(list(whole))) if learn else None
        geometry = case.info is not None
        plan = plan_for(case.layout, case.bads, case.marked, how.settings, geometry, saved, taught)
    treatment.plan = plan
    treatment.good = ~predictor.mask([*plan.drop, *plan.interpolate, *plan.leave, *whole])
    if local:
        treatment.touch_ups += find_holes(treatment, case)
        source.edits += treatment.touch_ups
    if holed := sorted({own.row for own in treatment.touch_ups}):
        names = listing(case.layout.names[row] for row in holed)
        treatment.notes.append(f"In bad segments, the NaN of {names} became the channel's level.")
    shifts = baseline_shifts(source, case.recording.inst, treatment.edited())
    treatment.touch_ups += shifts
    source.edits += shifts
    return treatment


def find_holes(treatment: Treatment, case: Case) -> list[Filling]:
    good = treatment.good & ~treatment.predictor.mask(case.layout.outside)
    second, cuts = max(1, round(case.recording.sfreq)), case.recording.cuts()
    return fillings(treatment.source, second, treatment.segments, cuts, good)


def _patch(treatment: Treatment, case: Case, found: Findings) -> set[int]:
    """Add the patches, and return the rows that they save."""
    recording, predictor = case.recording, treatment.predictor
    most = MOSTLY_GOOD * recording.source.shape[2]
    passing = {row: spans for row, spans in found.episodes.items() if np.diff(spans).sum() < most}
    good = ~predictor.mask(list(found.bads - passing.keys()))
    stuck = [
        row
        for row in passing
        if predictor.obstacle(
            row, good & ~predictor.mask([row]), meg_geometry=recording.sensor_geometry
        )
    ]
    if stuck:
        names = listing(case.layout.names[row] for row in stuck)
        treatment.notes.append(
            f"The episodes of {names} cannot be interpolated. Are positions missing?"
        )
    passing = {row: spans for row, spans in passing.items() if row not in stuck}
    good &= ~predictor.mask(list(found.bads.intersection(stuck)))
    treatment.patches, unpatched = add_patches(
        treatment.source,
        recording.sfreq,
        passing,
        predictor,
        good,
        found.segments,
        recording.cuts(),
    )
    crowded = crowded_times(passing, predictor.kinds, good & predictor.able)
    treatment.segments = merge_spans(np.vstack([found.segments, unpatched, crowded]))
    return set(passing)
