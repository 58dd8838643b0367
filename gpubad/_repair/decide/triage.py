"""Sorts the channels that their own samples cannot put right by what becomes of them."""

from dataclasses import dataclass, field

import numpy as np

from gpubad._common.spans import merge_spans, remaining_spans, spans_without
from gpubad._repair.apply.marks import Mark
from gpubad._repair.apply.sources import restored
from gpubad._repair.decide.findings import Findings
from gpubad._repair.decide.learning.lessons import Run
from gpubad._repair.decide.patching.certainty import Proof, Sensors
from gpubad._repair.decide.remedies import Remedy
from gpubad._spatial.derivations import channel_keys

# A channel that is bad for over this share of the time is no donor, and may be dropped.
_MOSTLY_BAD = 0.5
# Of such a channel, only good stretches of so many seconds are trusted, if they leave this share.
_TRUSTED_SECONDS, _WORTH_KEEPING = 5.0, 0.1


@dataclass
class Triage:
    #: To be dropped or interpolated, as the plan will say.
    whole: set[int] = field(default_factory=set)
    #: By row, in samples. A row that is `whole` too is patched there, unless it is dropped.
    episodes: dict[int, np.ndarray] = field(default_factory=dict)
    #: These keep their samples and feed no repair: bridged ones, those whose fault is in doubt,
    #: and those that this repair is not concerned with.
    bridged: set[int] = field(default_factory=set)
    suspect: set[int] = field(default_factory=set)
    aside: set[int] = field(default_factory=set)


def triage(found: Findings) -> Triage:
    case, total = found.case, found.case.total
    synthetic = case.synthetic
    sorted_out = Triage(aside=set(synthetic))
    for row, verdict in found.verdicts.items():
        times, needed = verdict.episodes, found.needed[row]
        if row in found.held:
            continue
        if verdict.fault.remedy is Remedy.KEEP:
            sorted_out.bridged.add(row)
            # Until it is judged again, its episodes are the times of the bridge.
            if times is not None and found.how.local:
                sorted_out.episodes[row] = times
            continue
        is_brief = times is not None and np.diff(times).sum() < _MOSTLY_BAD * total
        if times is not None and is_brief and (found.how.local or verdict.name is None):
            sorted_out.episodes[row] = times
        elif verdict.name is None:
            sorted_out.aside.add(row)
        elif found.proof(row) >= needed and (row not in synthetic or verdict.fault.exact):
            sorted_out.whole.add(row)
            if times is not None and found.how.local:
                sorted_out.episodes |= _with_short_gaps(found, row, times)
        elif times is not None and found.how.local:
            sorted_out.aside.add(row)
            sorted_out.episodes[row] = times
        else:
            (sorted_out.aside if case.earlier.changed else sorted_out.suspect).add(row)
    for row, done in case.earlier.of(Mark.INTERPOLATED).items():
        if row in sorted_out.episodes and not found.verdicts[row].fault.exact:
            sorted_out.episodes[row] = spans_without(sorted_out.episodes[row], done, total)
    return sorted_out


def _with_short_gaps(found: Findings, row: int, episodes: np.ndarray) -> dict[int, np.ndarray]:
    total, none = found.case.total, np.empty(0, np.int64)
    good = remaining_spans(total, episodes, none)
    good = good[np.diff(good)[:, 0] >= _TRUSTED_SECONDS * found.case.recording.sfreq]
    if np.diff(good).sum() >= _WORTH_KEEPING * total:
        return {row: remaining_spans(total, good, none)}
    # Frequent spikes look like this too, so each is looked at where no neighbour would show them.
    is_sure = found.sensors[row] is Sensors.DENSE or found.needed[row] == Proof.NONE
    return {} if is_sure or found.verdicts[row].fault.exact else {row: episodes}


def run_of(found: Findings) -> Run:
    """The recording as repairs learn from it, and are tested on it."""
    case, recording = found.case, found.case.recording
    whole = np.array([[0, case.total]])
    spoiled = dict.fromkeys([*case.layout.outside, *found.held], whole)
    for row, verdict in found.verdicts.items():
        is_kept = verdict.fault.remedy is Remedy.KEEP
        if verdict.episodes is not None and (found.how.local or not is_kept):
            spoiled.setdefault(row, verdict.episodes)
        elif not is_kept:
            spoiled[row] = whole
    for row, done in case.earlier.of(Mark.INTERPOLATED).items():
        spoiled[row] = merge_spans(np.vstack([spoiled.get(row, whole[:0]), done]))
    return Run(
        restored(recording.source, found.restorations),
        recording.sfreq,
        channel_keys(case.layout.names),
        remaining_spans(case.total, found.segments, recording.cuts()),
        spoiled,
        learn=bool(found.how.learn),
    )
