"""Tries the remedies that keep a channel's own samples, and judges their outcome."""

from dataclasses import replace

import numpy as np

from gpubad._common.limits import REPAIR_MEMORY
from gpubad._common.spans import spans_without
from gpubad._detect.detect import judge
from gpubad._engine.recording import NOT_PICKED, Source
from gpubad._repair.apply.edits import Edit, Hum
from gpubad._repair.apply.sources import restored
from gpubad._repair.decide.excerpts import levelled, reader_of, windows_at
from gpubad._repair.decide.findings import GROSS_BADNESS, Findings
from gpubad._repair.decide.patching.certainty import Sensors
from gpubad._repair.decide.remedies import Remedy, Verdict, verdicts_of
from gpubad._repair.decide.restoring import hum
from gpubad._spatial.geometry import distances, is_placed
from gpubad.criteria import preset
from gpubad.criteria._bandwidth import spread_out

# A channel is judged again among its nearest: so many for each, and the second number in all.
_NEAREST, _FEWEST_JUDGED = 10, 16
# Up to this many samples, judging all channels takes no longer than a blink.
_SMALL = 1 << 24
# These compare pairs, and have had their say.
_PAIRED = ("bridged", "duplicate", "swapped")
_SEEN_SECONDS = 8
# In a briefer episode, hum cannot be told from a burst of another kind.
_HUM_SECONDS = 3.0


def restore(found: Findings) -> None:
    """Add the hum to the restorations, keep those that cure, and bring the verdicts up to date.

    The times of any other fault are hidden while a channel hums or is bridged, and show only now.
    """
    if found.result is None:
        return
    found.restorations += _hum(found)
    kept = (row for row, own in found.verdicts.items() if own.fault.remedy is Remedy.KEEP)
    rows = {row for edit in found.restorations for row in edit.rows}
    bridged = {row for row in kept if found.how.local or row in rows}
    rows |= bridged
    if not rows:
        return
    after = _judged_again(found, rows)
    found.restorations = [edit for edit in found.restorations if _cures(edit, after)]
    for row in {row for edit in found.restorations for row in edit.rows} - bridged:
        found.unclear.discard(row)
        found.verdicts.pop(row, None)
        found.verdicts |= {row: after[row]} if row in after else {}
    for row in bridged:
        verdict = after.get(row, Verdict(None, None))
        if verdict.name is not None and verdict.badness >= GROSS_BADNESS:
            found.verdicts[row] = verdict
        else:  # a bridge itself takes a channel a little from its place's signal
            times = verdict.episodes if verdict.name is None else None
            found.verdicts[row] = found.verdicts[row]._replace(episodes=times)


def _cures(edit: Edit, after: dict[int, Verdict]) -> bool:
    """Whether a channel is good for most of the edit's time."""
    span = np.array([[edit.start, edit.stop]])
    for row in edit.rows:
        episodes = after[row].episodes if row in after else span[:0]
        good = span[:0] if episodes is None else spans_without(span, episodes, edit.stop)
        if 2 * np.diff(good).sum() > edit.stop - edit.start:
            return True
    return False


def _good_peers(found: Findings, row: int) -> np.ndarray:
    layout = found.case.layout
    unusable = np.isin(range(len(layout.names)), [*found.bad, *found.held, *layout.outside, row])
    return np.flatnonzero((layout.kinds == layout.kinds[row]) & ~unusable)


def _hum(found: Findings) -> list[Hum]:
    recording, whole = found.case.recording, np.array([[0, found.case.total]])
    source, sfreq = restored(recording.source, found.restorations), recording.sfreq
    tried = []
    for row, verdict in found.verdicts.items():
        if verdict.fault.plain or not found.may_restore(row):
            continue
        spans = whole.tolist()
        if verdict.episodes is not None:
            lasting = np.diff(verdict.episodes)[:, 0] >= _HUM_SECONDS * sfreq
            spans = verdict.episodes[lasting].tolist()
        lines = (hum.humming(source, sfreq, row, span, recording.cuts()) for span in spans)
        steady = [own for own in lines if own is not None]
        if verdict.fault.remedy is not Remedy.REMOVE_HUM:
            peers = _good_peers(found, row) if steady else whole[0, :0]
            steady = [own for own in steady if hum.is_mostly_hum(source, sfreq, own, peers)]
        elif not steady and found.sensors[row] is Sensors.CONTACTS:
            found.unclear.add(row)
        tried += steady
    return hum.fitted(source, sfreq, tried)


def _judged_again(found: Findings, rows: set[int]) -> dict[int, Verdict]:
    assert found.result is not None
    recording, layout = found.case.recording, found.case.layout
    source = restored(recording.source, found.restorations)
    among = rows.union(*(_neighbours(found, source, row, rows) for row in rows))
    contacts = [own is Sensors.CONTACTS for own in found.sensors] & (layout.types == "eeg")
    others = [row for row in range(len(layout.names)) if row not in among]
    part = replace(
        recording,
        source=source,
        # A few of the names might not show what they are.
        ch_types=np.where(contacts, "seeg", layout.types).tolist(),
        left_out=dict.fromkeys(others, NOT_PICKED),
        manual=[],
        name=None,
        on_host=False,
    )
    sensitivity = found.result.parameters["criteria"][0].get("sensitivity", 1.0)
    method = [own for own in preset("auto", sensitivity) if own.name not in _PAIRED]
    after = judge(part, method=method, max_memory=REPAIR_MEMORY)
    return verdicts_of(after, recording.sfreq)


def _neighbours(found: Findings, source: Source, row: int, rows: set[int]) -> list[int]:
    """The good channels among which `row` is judged again, as one of `rows`."""
    layout, peers = found.case.layout, _good_peers(found, row)
    if len(peers) * found.case.total <= _SMALL:
        return list(peers.tolist())
    positions = layout.positions[[row, *peers]]
    if is_placed(positions).all():
        apart = distances(positions)[0, 1:]
    else:
        length = min(round(found.case.recording.sfreq), found.case.total)
        starts = spread_out(found.case.total // length, _SEEN_SECONDS) * length
        x = levelled(windows_at(reader_of(source, [row, *peers]), starts, length))
        x = x.reshape(len(x), -1)
        apart = -np.abs(x[1:] @ x[0]) / np.maximum(np.linalg.norm(x[1:], axis=1), 1e-300)
    alike = np.sum(layout.kinds[list(rows)] == layout.kinds[row])
    count = max(_NEAREST, _FEWEST_JUDGED - int(alike))
    return list(peers[np.argsort(apart, kind="stable")[:count]].tolist())
