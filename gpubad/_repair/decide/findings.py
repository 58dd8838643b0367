"""What is known of one recording before its repair: which channels are bad, when, how surely."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gpubad._common.checks import resolve_indices
from gpubad._common.limits import REPAIR_MEMORY
from gpubad._common.spans import in_samples, merge_spans
from gpubad._common.units import MEG_TYPES
from gpubad._detect.detect import judge
from gpubad._engine.outcome import Outcome, at_rate, is_by_auto
from gpubad._repair.apply.edits import Edit
from gpubad._repair.apply.marks import Mark
from gpubad._repair.decide.case import Case, Cleaning
from gpubad._repair.decide.learning.predictor import DENSE_CAP
from gpubad._repair.decide.patching.certainty import Proof, Sensors
from gpubad._repair.decide.plan import RepairPlan
from gpubad._repair.decide.remedies import Remedy, Verdict, in_doubt, verdicts_of
from gpubad._spatial.contacts import is_intracranial
from gpubad._spatial.geometry import is_placed

#: A fault with this badness is no near miss, whatever a repair does to its neighbours.
GROSS_BADNESS = 2.0
# Nor is a bad segment that lasts longer than this.
_GROSS_SECONDS = 2.0


@dataclass
class Findings:
    case: Case
    #: With each option decided.
    how: Cleaning
    #: What `auto` found in these very samples, if it has seen them.
    result: Outcome | None
    #: For the bad channels, and for the good ones that have episodes.
    verdicts: dict[int, Verdict]
    #: By row, the `Proof` that a fault needs before anything is changed.
    needed: np.ndarray
    #: The mask of the rows for which the result is unreliable.
    doubted: np.ndarray
    segments: np.ndarray
    #: Rows that stay as they are and marked bad, whatever else is known of them.
    held: set[int]
    #: What puts channels right from their own samples.
    restorations: list[Edit] = field(default_factory=list)
    #: Rows whose fault a closer look did not bear out, and those whose signal the brain could make.
    unclear: set[int] = field(default_factory=set)
    like_brain: set[int] = field(default_factory=set)

    @property
    def bad(self) -> list[int]:
        return sorted(row for row, verdict in self.verdicts.items() if verdict.name is not None)

    @cached_property
    def sensors(self) -> list[Sensors]:
        """By row."""
        layout = self.case.layout
        found = np.full(len(layout.names), Sensors.SPARSE, object)
        inside = ~np.isin(range(len(found)), layout.outside)
        for kind in set(layout.kinds[inside]):
            rows = np.flatnonzero(inside & (layout.kinds == kind))
            ch_type, positions = layout.types[rows[0]], layout.positions[rows]
            if is_intracranial(ch_type, [layout.names[row] for row in rows], positions):
                found[rows] = Sensors.CONTACTS
                continue
            placed = rows if ch_type in MEG_TYPES else rows[is_placed(positions)]
            if len(placed) >= DENSE_CAP:
                found[placed] = Sensors.DENSE
        return list(found)

    def proof(self, row: int) -> Proof:
        """Of the verdict on a bad channel as a whole."""
        verdict = self.verdicts[row]
        if verdict.fault.exact:
            return Proof.EXACT
        if row in self.unclear | self.like_brain:
            return Proof.NONE
        return Proof.GROSS if verdict.badness >= GROSS_BADNESS else Proof.CERTAIN

    def may_restore(self, row: int) -> bool:
        """That adds nothing to a channel, and is checked afterwards, so it needs less proof."""
        verdict = self.verdicts.get(row)
        is_gross = verdict is not None and verdict.badness >= GROSS_BADNESS
        enough = Proof.GROSS if is_gross else Proof.CERTAIN
        return bool(self.how.restore and self.needed[row] <= enough and row not in self.held)


def examine(case: Case, how: Cleaning) -> Findings:
    given, timed, sfreq = case.result, _at_this_rate(case, how), case.recording.sfreq
    is_own = timed is not None and is_by_auto(timed)
    how = _decided(how, by_auto=given is not None and is_by_auto(given), timed=is_own)
    verdicts = _given_verdicts(case, sfreq if is_own else None)
    needed = np.full(len(case.layout.names), _usually_needed(case, how))
    doubted = np.zeros(len(needed), bool)

    result = timed if is_own else None
    if not is_own:
        # Only `auto` tells when a channel is bad, and whether it is inverted, swapped or hums.
        if how.local or how.restore or how.learn:
            manual = [row for row, verdict in verdicts.items() if verdict.name == "manual"]
            result = _judged(case, manual if given else case.marked)
            doubted = _doubted(result, how)
            doubted[list(verdicts)] = False
        if given is None or not case.earlier.changed:  # the user's word, or the chosen method's
            needed[list(verdicts)] = Proof.NONE
        if result is not None:
            verdicts = _looked_into(verdicts, verdicts_of(result, sfreq), case.total)
    if given is not None:
        doubted |= _doubted(given, how)
    needed[doubted] = Proof.EXACT
    segments = _segments(case, result or timed)
    return Findings(case, how, result, verdicts, needed, doubted, segments, _held(case))


def _usually_needed(case: Case, how: Cleaning) -> Proof:
    """After a repair, near misses cross the threshold, since their neighbours have changed."""
    if not case.earlier.changed:
        return Proof.CERTAIN
    return Proof.GROSS if case.earlier.record is None or how.accept_unreliable else Proof.EXACT


def _segments(case: Case, result: Outcome | None) -> np.ndarray:
    annotated = case.recording.annotated
    if result is None:
        return annotated
    segments = in_samples(result.bad_segments, result.sfreq)
    if not case.earlier.changed:
        return segments
    if case.earlier.record is not None:  # a plain BDF does not hold its own
        listed = in_samples(case.earlier.record["bad_segments"], result.sfreq)
        return merge_spans(np.vstack([annotated, listed]))
    lasting = segments[np.diff(segments)[:, 0] > _GROSS_SECONDS * result.sfreq]
    return merge_spans(np.vstack([annotated, lasting]))


def _at_this_rate(case: Case, how: Cleaning) -> Outcome | None:
    try:
        return case.result and at_rate(case.result, case.recording.sfreq, case.total)
    except ValueError:
        # Its channels hold for other data from the same cap, such as epochs, and its times do not.
        if how.local or how.restore:
            raise
        return None


def _decided(how: Cleaning, *, by_auto: bool, timed: bool) -> Cleaning:
    if not how.settings.enabled:
        return replace(how, local=False, restore=False, learn=False)
    interpolate = how.settings.interpolate
    return replace(
        how,
        local=interpolate and (timed if how.local is None else bool(how.local)),
        restore=interpolate and timed if how.restore is None else bool(how.restore),
        learn=interpolate and (by_auto if how.learn is None else bool(how.learn)),
    )


def _given_verdicts(case: Case, sfreq: float | None) -> dict[int, Verdict]:
    names, bads = case.layout.names, case.bads
    by_hand = Verdict("manual", None)
    if case.result is not None:
        marked = (set(case.marked) - set(case.result.bads)) | case.given_up
        return verdicts_of(case.result, sfreq) | dict.fromkeys(marked, by_hand)
    if isinstance(bads, RepairPlan):
        bads = [*bads.drop, *bads.interpolate, *bads.leave]
    return dict.fromkeys([*resolve_indices("bads", bads, len(names), names), *case.marked], by_hand)


def _judged(case: Case, manual: list[int]) -> Outcome:
    given = case.result
    left_out = given.left_out if given else dict.fromkeys(case.layout.outside, "not examined")
    recording = replace(case.recording, name=None, left_out=left_out, manual=sorted(manual))
    return judge(recording, max_memory=REPAIR_MEMORY)


def _doubted(result: Outcome, how: Cleaning) -> np.ndarray:
    return in_doubt(result) & (not how.accept_unreliable)


def _looked_into(
    given: dict[int, Verdict], found: dict[int, Verdict], total: int
) -> dict[int, Verdict]:
    """The channels that were `given` stay the bad ones, with what `auto` has `found` of them."""
    verdicts = dict(given)
    for row, verdict in found.items():
        if verdict.fault.remedy is Remedy.KEEP or verdict.name == "manual":
            continue
        if row not in given:
            whole = np.array([[0, total]])
            verdicts[row] = Verdict(None, whole if verdict.episodes is None else verdict.episodes)
        elif verdict.name is not None:
            verdicts[row] = verdict
    return verdicts


def _held(case: Case) -> set[int]:
    if isinstance(case.bads, RepairPlan):
        return {*case.bads.leave, *case.marked} - {*case.bads.drop, *case.bads.interpolate}
    if case.result is None:
        return set()
    # An earlier repair's mark is no request to replace a channel that it took care to keep.
    kept = case.earlier.throughout(Mark.MARKED, case.total) - case.given_up
    return set(case.result.over_cap) | kept
