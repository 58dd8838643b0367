"""`plan_repair`, `repair` and `repair_runs`: data in memory to repaired data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpubad._backend import beside_its_data, on_device_of
from gpubad._backend.threads import thread_pool
from gpubad._common.checks import listing, resolve_indices
from gpubad._common.errors import warn
from gpubad._common.spans import epochs_touched, times_in_words
from gpubad._detect.belonging import warn_if_foreign
from gpubad._detect.detect import detect
from gpubad._detect.marking import mark_segments
from gpubad._engine.outcome import Outcome, layout_of_result
from gpubad._input.assemble import load_channels, load_recording
from gpubad._input.companions import files_behind
from gpubad._input.description import Description
from gpubad._input.mne_objects import is_mne
from gpubad._input.mne_parts import loaded_copy
from gpubad._input.quiet import quiet
from gpubad._repair.apply import marks
from gpubad._repair.apply.in_memory import change_in_place, changed_array
from gpubad._repair.decide import earlier
from gpubad._repair.decide.case import Case, Cleaning
from gpubad._repair.decide.plan import (
    RepairPlan,
    RepairSettings,
    layout_of_plan,
    make_plan,
    plan_for,
)
from gpubad._repair.decide.prescription import prescribe
from gpubad._repair.decide.rank import ranks
from gpubad._repair.decide.treatment import Treatment
from gpubad._repair.decide.visit import same_cap
from gpubad._repair.interpolation import describe_channels, tidy_up
from gpubad._repair.record import RepairRecord, describe
from gpubad._repair.settings import load_settings
from gpubad._spatial.derivations import channel_keys

# An array without a rate is taken to have this one, for the band in which its repair is tested.
_USUAL_RATE = 250.0


def resolve_settings(settings: Any, action: str | None = None) -> RepairSettings:
    if not isinstance(settings, RepairSettings):
        settings = RepairSettings() if settings is None else load_settings(settings)
    return settings if action is None else replace(settings, clustering_action=action)


def plan_repair(
    result: Any,
    bads: Any = None,
    *,
    action: str | None = None,
    settings: Any = None,
    ch_names: Sequence[str] | None = None,
    accept_unreliable: bool = False,
) -> RepairPlan:
    """Decide which bad channels to drop and which to interpolate whole.

    Parameters
    ----------
    result : Result, or an MNE object or positions together with `bads`
    bads : names or indices
        They add to ``info["bads"]``.
    action : {"adaptive", "interpolate_all", "drop_clustered", "fail_on_severe"}
        "adaptive", the default, drops the clustered channels if clustering is moderate or
        severe. "fail_on_severe" raises ValueError if it is severe.
    settings : RepairSettings, or a YAML file for `load_settings`
    ch_names : sequence of str
        For an array of positions.
    accept_unreliable : bool
        As in `repair`.
    """
    resolved = resolve_settings(settings, action)
    if isinstance(result, Outcome):
        extra = resolve_indices("bads", bads, len(result.ch_names), result.ch_names)
        return plan_for(result, extra, resolved, accept_unreliable)
    channels = load_channels(result, Description(ch_names=ch_names))
    names = channels.ch_names
    rows = sorted({*resolve_indices("bads", bads, len(names), names), *channels.manual})
    return make_plan(channels.layout(), rows, resolved, meg_geometry=channels.sensor_geometry)


@beside_its_data
def repair(
    data: Any,
    bads: Any = None,
    *,
    action: str | None = None,
    settings: Any = None,
    sfreq: float | None = None,
    positions: Any = None,
    ch_names: Sequence[str] | None = None,
    origin: Any = "auto",
    local: bool | None = None,
    restore: bool | None = None,
    learn: bool | None = None,
    accept_unreliable: bool = False,
    return_record: bool = False,
) -> Any:
    """New data, with the least change that puts each bad channel right.

    A repair that tests no better than zeros, or cannot be tested or made, is not made: the channel
    stays, marked bad. A Raw gets an annotation on each stretch that is changed, or bad and left.

    Parameters
    ----------
    data : array, Raw or Epochs
        An array loses the rows that are dropped, which the record names.
    bads : Result, RepairPlan, names or indices
        By default `detect` finds them, which for an array needs `sfreq`.
    action, settings
        As in `plan_repair`.
    positions, ch_names, origin
        As in `interpolate`.
    local : bool
        Interpolate a channel during its episodes alone, where they are certainly a fault, and take
        out jumps. Bad segments become "BAD_gpubad" annotations of a Raw, and a warning otherwise.
        Like the next two, it is on by default with a result of "auto" or with none, and off with a
        list, a plan or another method's result.
    restore : bool
        Subtract hum, turn inverted channels back and exchange swapped ones, if they then pass.
    learn : bool
        Fit the weights to this recording. A channel with enough good time is predicted as it was
        related to the others then, which needs no positions; one without, by a spatial model of
        the good channels. Splines remain where they test better.
    accept_unreliable : bool
        Act on all of an unreliable result, and not only on exact faults such as NaN and flat.
    return_record : bool
        Return ``(data, record)``, with a `RepairRecord`.

    Warns
    -----
    GpubadWarning
        If the result is unreliable, or a bad channel is left as it is.
    """
    how = Cleaning(resolve_settings(settings, action), local, restore, learn, accept_unreliable)
    said = Description(sfreq, positions, ch_names)
    _refuse_a_second_action([bads], action, settings)
    (repaired,), records = _repair_all([data], [bads], how, said, origin, return_record)
    return (repaired, records[0]) if return_record else repaired


def repair_runs(runs: Sequence[Any], bads: Any = None, **options: Any) -> Any:
    """Repaired runs of one visit, with the same channels and one rank, so that they can be joined.

    What one run drops or lacks, all drop. What one replaces whole, all replace, with the same
    weights. A channel that is good in one run teaches its repair in the others.

    Parameters
    ----------
    runs : sequence of arrays, Raws or Epochs
        Channels are matched by site, and MNE objects get the first run's order and spelling.
    bads
        For all runs, or else a list with a Result, a RepairPlan or a list of channels for each.
    **options
        As in `repair`. With `return_record`, the list of runs comes with a list of records.
    """
    if not isinstance(runs, list | tuple):
        raise TypeError(f"runs must be a list of recordings, got {type(runs).__name__}.")
    bound = signature(repair).bind(None, **options)
    bound.apply_defaults()
    given = SimpleNamespace(**bound.arguments)
    settings = resolve_settings(given.settings, given.action)
    how = Cleaning(settings, given.local, given.restore, given.learn, given.accept_unreliable)
    said = Description(given.sfreq, given.positions, given.ch_names)
    each = _for_each(bads, len(runs))
    _refuse_a_second_action(each, given.action, given.settings)
    with on_device_of(runs):
        repaired, records = _repair_all(runs, each, how, said, given.origin, given.return_record)
    for run in repaired[1:]:
        if is_mne(run) and is_mne(repaired[0]):
            _arrange_like(run, repaired[0].ch_names)
    return (repaired, records) if given.return_record else repaired


def _refuse_a_second_action(bads: Sequence[Any], action: str | None, settings: Any) -> None:
    if (action, settings) != (None, None) and any(isinstance(own, RepairPlan) for own in bads):
        raise ValueError("A plan has its action already. Pass action and settings to plan_repair.")


def _for_each(bads: Any, count: int) -> Sequence[Any]:
    kinds = Outcome | RepairPlan | list | tuple | None
    entries = bads if isinstance(bads, list | tuple) else ()
    if not entries or not all(isinstance(own, kinds) for own in entries):
        if isinstance(bads, Outcome) and count > 1:
            raise ValueError("A Result belongs to one run. Pass a list with one for each run.")
        return [bads] * count
    if len(bads) != count:
        raise ValueError(f"bads has {len(bads)} entries for {count} runs. Pass one for each run.")
    return bads


@quiet()
def _arrange_like(run: Any, names: list[str]) -> None:
    spelled = dict(zip(channel_keys(names), names, strict=True))
    pairs = zip(run.ch_names, channel_keys(run.ch_names), strict=True)
    if renamed := {name: spelled[key] for name, key in pairs if spelled.get(key, name) != name}:
        run.rename_channels(renamed)
    order = sorted(run.ch_names, key=lambda name: [*names, name].index(name))
    if order != run.ch_names:
        run.reorder_channels(order)


def _repair_all(
    runs: Sequence[Any],
    bads: Sequence[Any],
    how: Cleaning,
    said: Description,
    origin: Any,
    with_records: bool,
) -> tuple[list[Any], list[RepairRecord]]:
    cases = [_case(*pair, how, said, origin) for pair in zip(runs, bads, strict=True)]
    for number, (data, case) in enumerate(zip(runs, cases, strict=True)):
        first, names = cases[0].layout.names, case.layout.names
        if not (same_cap(first, names) if is_mne(data) else first == names):
            raise ValueError(
                f"Run {number} has other channels ({listing(names, 3)}) than run 0 "
                f"({listing(first, 3)}). Pass the runs of one visit, with one cap."
            )
    with thread_pool():
        treatments = prescribe(cases, how)
        # Before the copies of MNE objects are changed in place.
        records = _records(runs, treatments) if with_records else []
    for treatment in treatments:
        _warn_of(treatment)
    return [_repaired(*pair) for pair in zip(runs, treatments, strict=True)], records


def _case(data: Any, bads: Any, how: Cleaning, said: Description, origin: Any) -> Case:
    """For an MNE object, its recording is a copy that may be changed."""
    if bads is None and how.settings.enabled and how.settings.auto_detect:
        bads = detect(data, said.sfreq, positions=said.positions, ch_names=said.ch_names)
    known = layout_of_result(bads) if isinstance(bads, Outcome) else None
    known = layout_of_plan(bads) if isinstance(bads, RepairPlan) else known
    layout, marked = describe_channels(data, known, said.positions, said.ch_names)
    asked = how.settings.enabled and (how.local or how.restore or how.learn)
    if is_mne(data):
        data, rate = loaded_copy(data), said.sfreq if asked else None
    else:
        guessed = None if asked else _USUAL_RATE
        rate = said.sfreq or (bads.sfreq if isinstance(bads, Outcome) else guessed)
    whole = Description(rate, layout.positions, layout.names, layout.types, picks=slice(None))
    recording = load_recording(data, whole)
    warn_if_foreign(bads, recording.source, recording.sfreq)
    before = earlier.in_recording(recording)
    return Case(recording, layout, bads, marked, before, origin, getattr(data, "info", None))


def _records(runs: Sequence[Any], treatments: list[Treatment]) -> list[RepairRecord]:
    rank, records = ranks(treatments), []
    for number, (data, treatment) in enumerate(zip(runs, treatments, strict=True)):
        sfreq = treatment.found.case.recording.sfreq
        stored = describe(treatment, rank, partial(_in_seconds, sfreq))
        stored["together"] = [f"run {other}" for other in range(len(runs)) if other != number]
        records.append(RepairRecord(stored, files_behind(getattr(data, "filenames", ()))))
    return records


def _in_seconds(sfreq: float, spans: np.ndarray) -> np.ndarray:
    return spans / sfreq


def _warn_of(treatment: Treatment) -> None:
    found, recording = treatment.found, treatment.found.case.recording
    for why in found.case.result.unreliable if found.case.result else ():
        warn(f"The repair rests on an unreliable result. {why}")
    for warning in treatment.urgent():
        warn(warning)
    if hasattr(recording.inst, "n_times") or not found.how.local:
        return
    if len(treatment.segments):
        where = times_in_words((treatment.segments / recording.sfreq).tolist())
        if recording.epoch_length is not None:
            epochs = epochs_touched(treatment.segments, recording.epoch_length)
            where = f"in epochs {listing(epochs)}"
        warn(f"Too much of the head is bad {where}. Leave those bad segments out.")
    if left := {*treatment.unrepaired, *treatment.suspect} - {*treatment.plan.leave}:
        warn(
            f"Episodes of {treatment.named(left)} are left as they are, since they may be no fault "
            "or no patch would do. The record has their times: pass return_record=True."
        )


def _repaired(data: Any, treatment: Treatment) -> Any:
    plan, recording = treatment.plan, treatment.found.case.recording
    if not plan.kept:
        raise ValueError("Every channel would be dropped. Exclude this recording.")
    if not is_mne(data):
        return changed_array(data, treatment.changes, plan.kept)
    inst, stretches = recording.inst, treatment.marks()
    change_in_place(inst._data, treatment.changes)
    if recording.epoch_length is None:
        if treatment.found.result is not None and treatment.found.how.settings.enabled:
            mark_segments(inst, treatment.segments)
        marks.annotate(inst, marks.as_events(stretches, plan.ch_names, recording.sfreq))
    else:
        marks.describe_epochs(inst.info, stretches, recording)
    return tidy_up(inst, treatment.changes.whole, plan.drop, plan.leave)
