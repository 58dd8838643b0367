"""Which inverted channels to turn back and which swapped ones to exchange, for a whole visit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpubad._common.spans import merge_spans, remaining_spans
from gpubad._numerics.windows import Windows
from gpubad._repair.apply.changes import Changes
from gpubad._repair.apply.edits import Rewiring
from gpubad._repair.apply.prediction import predict
from gpubad._repair.decide.excerpts import reader_of
from gpubad._repair.decide.findings import GROSS_BADNESS, Findings
from gpubad._repair.decide.learning.covariance import summed
from gpubad._repair.decide.learning.fitting import missed
from gpubad._repair.weights import Interpolator, Weights
from gpubad._spatial.derivations import channel_keys, rows_of
from gpubad.criteria._bandwidth import spread_out

# Rewired, the channels must fit the others' prediction this many times better.
_CLEAR = 1.5
_SEEN_WINDOWS = 60
# Plugs are changed seldom: stretches this close are one, and its ends lie within half of this.
_GAP_SECONDS = 6.0


def rewire(runs: Sequence[Findings]) -> None:
    """Add to each run's restorations. What is clear in one run from end to end holds for all that
    fit it better, so that a channel's name means one electrode."""
    keys = [channel_keys(found.case.layout.names) for found in runs]
    everywhere: set[tuple[str, ...]] = set()
    for found, own in zip(runs, keys, strict=True):
        for rewiring in _suspected(found):
            if _gain(found, rewiring) >= _CLEAR:
                found.restorations.append(_sharpened(found, rewiring))
                if rewiring.stop - rewiring.start == found.case.total:
                    everywhere.add(tuple(own[row] for row in rewiring.rows))
            else:
                mild = (row for row in rewiring.rows if found.verdicts[row].badness < GROSS_BADNESS)
                found.unclear.update(mild)
    for found, own in zip(runs, keys, strict=True):
        for names in sorted(everywhere):
            rows = tuple(rows_of(names, own).tolist())
            done = {row for edit in found.restorations for row in edit.rows}
            if min(rows) < 0 or done.intersection(rows) or not all(map(found.may_restore, rows)):
                continue
            rewiring = Rewiring(rows, 0, found.case.total)
            if _gain(found, rewiring) > 1:
                found.restorations.append(rewiring)


def _suspected(found: Findings) -> list[Rewiring]:
    if found.result is None:
        return []
    names = {row: verdict.name for row, verdict in found.verdicts.items()}
    groups = [[row] for row, name in names.items() if name == "inverted"]
    for pair in found.result.groups.get("swapped", []):
        groups += [pair] if [names.get(row) for row in pair] == ["swapped"] * 2 else []
    return [
        Rewiring(tuple(rows), start, stop)
        for rows in groups
        if all(map(found.may_restore, rows))
        for start, stop in _stretches(found, rows)
    ]


def _stretches(found: Findings, rows: list[int]) -> list[list[int]]:
    total, half = found.case.total, round(_GAP_SECONDS / 2 * found.case.recording.sfreq)
    episodes = [own for row in rows if (own := found.verdicts[row].episodes) is not None]
    if len(episodes) < len(rows):
        return [[0, total]]
    spans = np.clip(merge_spans(np.vstack(episodes) + np.array([-half, half])), 0, total)
    inner = (spans > 0) & (spans < total)
    return list((spans + inner * [half, -half]).tolist())


def _splines(found: Findings, rows: Sequence[int]) -> Weights | None:
    case = found.case
    interpolator = Interpolator(case.layout, case.origin, case.info)
    good = ~interpolator.mask([*found.bad, *found.held, *rows])
    if any(interpolator.obstacle(row, good) for row in rows):
        return None
    return next(interpolator.weights(rows, good))


def _gain(found: Findings, rewiring: Rewiring) -> float:
    """Without positions, detection's own margin must do."""
    recording, weights = found.case.recording, _splines(found, rewiring.rows)
    outside = np.vstack([[0, rewiring.start], found.segments])
    sound = remaining_spans(rewiring.stop, outside, recording.cuts())
    length = min(round(recording.sfreq), int(np.diff(sound).max(initial=0)))
    if weights is None or length < recording.sfreq / 4:
        verdicts = [found.verdicts.get(row) for row in rewiring.rows]
        return min(own.badness if own and own.name == "inverted" else 0.0 for own in verdicts)
    starts = Windows.within(sound, length, length).starts
    windows = Windows(starts[spread_out(len(starts), _SEEN_WINDOWS)], length)
    matrix = np.zeros((len(weights.targets), len(recording.ch_names)))
    matrix[:, weights.sources] = weights.matrix
    watched = np.asarray(matrix.any(axis=0))
    covariance = summed(recording.source, recording.sfreq, windows, watched, beyond=False).inside
    rewired = -matrix if len(matrix) == 1 else matrix[::-1]
    ratios = [
        missed(covariance, row, now) / (missed(covariance, row, then) or np.inf)
        for row, now, then in zip(weights.targets, matrix, rewired, strict=True)
    ]
    return float(np.prod(ratios) ** (0.5 / len(ratios)))


def _sharpened(found: Findings, rough: Rewiring) -> Rewiring:
    """Detection knows the ends to a window. The other channels tell the very sample."""
    recording, total = found.case.recording, found.case.total
    half, weights = round(_GAP_SECONDS / 2 * recording.sfreq), _splines(found, rough.rows)
    if weights is None:
        return rough
    read = reader_of(recording.source, range(len(recording.ch_names)))

    def sharpen(edge: int, begins: bool) -> int:
        if edge in (0, total):
            return edge
        first, last = max(0, edge - half), min(total, edge + half)
        kept = np.nan_to_num(read(first, last))
        changed = Changes([replace(rough, start=first, stop=last)]).apply(kept.copy(), first)
        before, after = (kept, changed) if begins else (changed, kept)
        residuals = [x[weights.targets] - predict(kept, weights) for x in (before, after)]
        level = np.median(residuals[0][:, : max(1, (edge - first) // 3)], axis=1, keepdims=True)
        early, late = (np.sum((x - level) ** 2, axis=0) for x in residuals)
        return first + int(np.argmin(np.r_[0, np.cumsum(early - late)]))

    return replace(rough, start=sharpen(rough.start, True), stop=sharpen(rough.stop, False))
