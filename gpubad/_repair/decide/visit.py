"""Treats the runs of one visit alike, so that they can be joined and have one rank."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpubad._common.checks import listing
from gpubad._repair.decide.learning.predictor import is_useful
from gpubad._repair.decide.treatment import Treatment
from gpubad._repair.interpolation import without_nan
from gpubad._repair.weights import Weights
from gpubad._spatial.derivations import channel_keys, rows_of

# What an earlier repair gave up on must now pass by this factor, and not just by chance.
_ON_SECOND_TRY = 1.15


def same_cap(names: Sequence[str], others: Sequence[str]) -> bool:
    """Whether two recordings share most of their channels."""
    ours, theirs = set(channel_keys(names)), set(channel_keys(others))
    return 2 * len(ours & theirs) > len(ours | theirs)


def _keys(treatment: Treatment, rows: Sequence[int] | np.ndarray) -> set[str]:
    return {treatment.predictor.run.keys[row] for row in rows}


def _rows(treatment: Treatment, keys: set[str]) -> set[int]:
    return {row for row, key in enumerate(treatment.predictor.run.keys) if key in keys}


def agree_on_channels(runs: Sequence[Treatment]) -> None:
    """What one run drops or lacks, all drop; and what one replaces whole, all replace."""
    kept = set.intersection(*(_keys(run, run.plan.kept) for run in runs)) if runs else set()
    replaced = kept.intersection(set().union(*(_keys(run, run.plan.interpolate) for run in runs)))
    for run in runs:
        plan, layout = run.plan, run.found.case.layout
        spare = set(plan.kept) - _rows(run, kept)
        triggers = {row for row in spare if layout.types[row] == "stim"}
        drop = {*plan.drop, *spare} - triggers
        interpolate = _rows(run, replaced)
        leave = sorted(set(plan.leave) - drop - interpolate)
        run.plan = replace(plan, drop=sorted(drop), interpolate=sorted(interpolate), leave=leave)
        run.warn("Dropped, since another run lacks or loses them", spare - triggers)
        run.warn(
            "Triggers that another run lacks are kept, so drop them to join the runs", triggers
        )


def replace_whole(runs: Sequence[Treatment]) -> None:
    """With one set of weights, from the channels that are good in all runs. A run in which the
    channel is bad chooses and tests them."""
    if not any(run.plan.interpolate for run in runs):
        return
    donors = set.intersection(*(_keys(run, np.flatnonzero(_donors(run))) for run in runs))
    waiting = _keys(runs[0], runs[0].plan.interpolate)
    for owner in runs:
        rows = sorted(_rows(owner, waiting) & owner.triage.whole)
        waiting -= _keys(owner, rows)
        good = owner.predictor.mask(list(_rows(owner, donors)))
        attempts = owner.predictor.attempts(rows, good)
        failed = {row: own for row, own in attempts.items() if not _will_do(owner, own)}
        useful = [own for row, own in attempts.items() if row not in failed]
        for run in runs:
            places = rows_of(owner.predictor.run.keys, run.predictor.run.keys)
            run.changes.whole += _joined(useful, owner.predictor.kinds, places)
            run.leave(set(places[list(failed)].tolist()))
        if failed:
            owner.warnings.append(_not_made(owner, failed))
    for run in runs:
        only_elsewhere = set(run.plan.interpolate) - run.triage.whole
        run.note("Interpolated as in another run, so that all have one rank", only_elsewhere)


def _will_do(run: Treatment, weights: Weights) -> bool:
    is_second_try = weights.targets[0] in run.found.case.given_up
    return is_useful(weights, _ON_SECOND_TRY if is_second_try else 1.0)


def _donors(run: Treatment) -> np.ndarray:
    """An array may hold NaN that its result or list does not know of."""
    array, donors = run.found.case.recording.source.array, run.donors
    if array is None:
        return donors
    known = run.predictor.mask(run.changes.edited_rows)
    usable, warnings = without_nan(array, run.predictor, run.plan.interpolate, donors & ~known)
    run.warnings += warnings
    return np.asarray(usable | (donors & known))


def _joined(each: list[Weights], kinds: np.ndarray, places: np.ndarray) -> list[Weights]:
    """One product for each kind of channel, with the rows moved to their `places`."""
    found = []
    for kind in dict.fromkeys(kinds[own.targets[0]] for own in each):
        alike = [own for own in each if kinds[own.targets[0]] == kind]
        matrix = np.zeros((len(alike), places.max() + 1))
        for number, own in enumerate(alike):
            matrix[number, places[own.sources]] = own.matrix[0]
        targets = places[[own.targets[0] for own in alike]]
        sources = np.flatnonzero(matrix.any(axis=0))
        trials = tuple(own.trials[0] for own in alike)
        found.append(Weights(targets, sources, matrix[:, sources], trials))
    return found


def _not_made(run: Treatment, failed: dict[int, Weights]) -> str:
    errors = {run.plan.ch_names[row]: own.trials[0].error for row, own in failed.items()}
    each = (f"{name} ({f'{own:.2f}' if own >= 0 else 'untested'})" for name, own in errors.items())
    other_way = "" if run.predictor.learn else " Try learn=True (--learn)."
    return (
        "Left as they are, marked bad, since their repair may be no better than zeros, whose error "
        f"is 1, or cannot be tested: {listing(each)}.{other_way}"
    )


def agree_on_marks(runs: Sequence[Treatment]) -> None:
    """What one run leaves marked as bad, all mark."""
    marked = set().union(*(_keys(run, run.plan.leave) for run in runs))
    for run in runs:
        new = _rows(run, marked) - {*run.plan.leave, *run.plan.drop}
        run.leave(new)
        run.note("Marked as bad, as they are in another run", new)
