"""Decides the repair of a visit's runs, step by step, before any sample is written."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpubad._common.spans import merge_spans, spans_by_row
from gpubad._repair.apply.changes import Changes
from gpubad._repair.apply.sources import DonorSource
from gpubad._repair.decide import visit
from gpubad._repair.decide.case import Case, Cleaning
from gpubad._repair.decide.findings import Findings, examine
from gpubad._repair.decide.learning.predictor import Predictor
from gpubad._repair.decide.patching.episodes import crowded_times
from gpubad._repair.decide.patching.patches import Outcome, Patcher
from gpubad._repair.decide.patching.second_look import like_the_brain
from gpubad._repair.decide.patching.touch_ups import baseline_shifts, fillings
from gpubad._repair.decide.plan import BRIDGED, IN_DOUBT, RepairPlan, make_plan
from gpubad._repair.decide.restoring.outcome import restore
from gpubad._repair.decide.restoring.wiring import rewire
from gpubad._repair.decide.treatment import Treatment
from gpubad._repair.decide.triage import run_of, triage

_REPAIRED_BEFORE = "It was repaired before, so only faults that are surely new were acted on."


def prescribe(cases: Sequence[Case], how: Cleaning) -> list[Treatment]:
    findings = [examine(case, how) for case in cases]
    rewire(findings)
    for found in findings:
        restore(found)

    runs = [run_of(found) for found in findings]
    treatments = []
    for case, found, run in zip(cases, findings, runs, strict=True):
        others = [own for own in runs if own is not run]
        learn = bool(found.how.learn)
        predictor = Predictor(case.layout, case.origin, case.info, run, others, learn)
        treatments.append(_planned(found, predictor))
    if not how.settings.enabled:
        return treatments

    visit.agree_on_channels(treatments)
    for treatment in treatments:
        _treat_stretches(treatment)
    visit.replace_whole(treatments)
    visit.agree_on_marks(treatments)
    for treatment in treatments:
        recording = treatment.found.case.recording
        source = DonorSource(recording.source, treatment.changes)
        treatment.changes.shifts = baseline_shifts(source, recording.inst)
    return treatments


def _planned(found: Findings, predictor: Predictor) -> Treatment:
    found.like_brain = like_the_brain(found, predictor)
    case, sorted_out = found.case, triage(found)
    whole, held = sorted_out.whole, sorted(found.held)
    if isinstance(case.bads, RepairPlan):
        drop = [row for row in case.bads.drop if row in whole]
        interpolate = [row for row in case.bads.interpolate if row in whole]
        plan = replace(case.bads, drop=drop, interpolate=interpolate, leave=held)
    else:
        kept = sorted_out.bridged | sorted_out.suspect | sorted_out.aside
        donors = ~predictor.mask([*whole, *held, *kept])
        taught = predictor.taught(sorted(whole), donors) if found.how.learn else None
        must_drop = sorted(whole.intersection(case.result.must_drop if case.result else ()))
        geometry = case.info is not None
        settings = found.how.settings
        plan = make_plan(case.layout, sorted(whole), settings, must_drop, held, geometry, taught)
    # A channel that has good stretches keeps them, and is not replaced whole.
    plan = replace(plan, interpolate=sorted({*plan.interpolate} - sorted_out.episodes.keys()))
    changes = Changes(found.restorations)
    treatment = Treatment(found, sorted_out, predictor, plan, changes, found.segments)
    _tell_what_is_kept(treatment)
    return treatment


def _tell_what_is_kept(treatment: Treatment) -> None:
    found, suspect = treatment.found, treatment.triage.suspect
    treatment.note(BRIDGED, treatment.triage.bridged)
    if found.case.earlier.changed:
        treatment.plan = replace(treatment.plan, notes=[*treatment.plan.notes, _REPAIRED_BEFORE])
        passed = set(found.bad) & (treatment.triage.aside - found.case.synthetic)
        treatment.warn("Flagged after an earlier repair, and left unless you name them", passed)
    doubted = {row for row in suspect if found.doubted[row]}
    unclear = (suspect - doubted) & found.unclear
    like_brain = suspect - doubted - unclear
    treatment.warn(IN_DOUBT, doubted)
    treatment.warn("Kept as they are, since a closer look did not bear their fault out", unclear)
    treatment.warn(
        "Left as they are, marked bad, since the brain could make their signal", like_brain
    )
    treatment.leave(like_brain)


def _treat_stretches(treatment: Treatment) -> None:
    found, plan, predictor = treatment.found, treatment.plan, treatment.predictor
    recording, local = found.case.recording, bool(found.how.local)
    source, donors = DonorSource(recording.source, treatment.changes), treatment.donors
    done = {*plan.drop, *plan.interpolate, *plan.leave}
    spans = {row: own for row, own in treatment.triage.episodes.items() if row not in done}
    outcomes = Patcher(found, predictor, source, donors).patch(spans)

    certain = [own for own in outcomes if own.certain]
    treatment.unrepaired = _by_row([own for own in certain if not own.patched])
    if not found.case.earlier.changed:
        treatment.suspect = _by_row([own for own in outcomes if own.suspect])
    bad = set(found.bad) - treatment.triage.bridged
    still_bad = bad & treatment.unrepaired.keys()
    treatment.leave(still_bad)
    treatment.warn(
        "Marked bad, since no patch for their episodes tests better than zeros", still_bad
    )
    kept = (bad - still_bad) & treatment.suspect.keys()
    treatment.warn(IN_DOUBT, {row for row in kept if found.doubted[row]})
    like_brain = {row for row in kept if not found.doubted[row]}
    treatment.warn(
        "Flagged, but with episodes that are kept, since they may be no fault", like_brain
    )
    if local:
        among = {row: own for row, own in _by_row(certain).items() if donors[row]}
        crowded = crowded_times(among, predictor.kinds, donors & predictor.able)
        treatment.segments = merge_spans(np.vstack([found.segments, crowded]))

    if local or plan.interpolate:
        good = ~predictor.mask([*done, *treatment.triage.suspect, *found.case.layout.outside])
        second = max(1, round(recording.sfreq))
        holes = fillings(source, second, treatment.segments, recording.cuts(), good)
        treatment.changes.add(holes, provisional=not local)
        if holes and local:
            names = treatment.named({filling.rows[0] for filling in holes})
            treatment.warnings.append(
                f"In bad segments, the NaN of {names} became the channel's level."
            )


def _by_row(outcomes: Sequence[Outcome]) -> dict[int, np.ndarray]:
    return spans_by_row(own.episode[:3] for own in outcomes)
