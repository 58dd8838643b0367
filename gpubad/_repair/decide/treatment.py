"""All that is decided for one recording."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.spans import merge_spans, spans_by_row, spans_without
from gpubad._repair.apply.changes import Changes
from gpubad._repair.apply.edits import Filling, Hum, Patch, Rewiring, Step
from gpubad._repair.apply.marks import CHANGED, Mark, Stretches
from gpubad._repair.decide.findings import Findings
from gpubad._repair.decide.learning.predictor import Predictor
from gpubad._repair.decide.plan import CANNOT_INTERPOLATE, RepairPlan
from gpubad._repair.decide.triage import Triage
from gpubad._repair.weights import Trial


@dataclass
class Treatment:
    found: Findings
    triage: Triage
    predictor: Predictor
    #: For the channels that are treated whole.
    plan: RepairPlan
    changes: Changes
    #: Ranges of samples: those that detection left out, and those with too many episodes at once.
    segments: np.ndarray
    #: By row, the episodes that stay: since no patch would do, and since they may be no fault.
    unrepaired: dict[int, np.ndarray] = field(default_factory=dict)
    suspect: dict[int, np.ndarray] = field(default_factory=dict)
    #: What the user must be told, beyond the plan's notes.
    warnings: list[str] = field(default_factory=list)

    @property
    def donors(self) -> np.ndarray:
        """The mask of the channels that a repair may draw on."""
        plan, triage = self.plan, self.triage
        unusable = {*plan.drop, *plan.interpolate, *plan.leave, *self.found.held}
        unusable |= triage.whole | triage.bridged | triage.suspect | triage.aside
        return ~self.predictor.mask(list(unusable))

    def named(self, rows: Iterable[int]) -> str:
        return listing(self.plan.ch_names[row] for row in sorted(rows))

    def warn(self, why: str, rows: Collection[int]) -> None:
        if rows:
            self.warnings.append(f"{why}: {self.named(rows)}.")

    def note(self, why: str, rows: Collection[int]) -> None:
        if rows:
            self.plan = replace(self.plan, notes=[*self.plan.notes, f"{why}: {self.named(rows)}."])

    def urgent(self) -> list[str]:
        """The `warnings`, and those of a plan that the user has not seen."""
        given = self.found.case.bads
        told = given.notes if isinstance(given, RepairPlan) else []
        notes = (own for own in self.plan.notes if own.startswith(CANNOT_INTERPOLATE))
        return [*(note for note in notes if note not in told), *self.warnings]

    def leave(self, rows: set[int]) -> None:
        """As they are, marked bad."""
        interpolate = [row for row in self.plan.interpolate if row not in rows]
        leave = sorted({*self.plan.leave, *rows} - {*self.plan.drop})
        self.plan = replace(self.plan, interpolate=interpolate, leave=leave)

    def stretches(self) -> Stretches:
        """What was done to the channels that stay, and what was not."""
        plan, changes, total = self.plan, self.changes, self.found.case.total
        whole = np.array([[0, total]])
        synthetic = changes.spans(Patch)
        for row, spans in changes.spans(Filling).items():
            synthetic[row] = merge_spans(np.vstack([synthetic.get(row, whole[:0]), spans]))
        jumps = [(step.rows[0], step.start, step.start + 1) for step in changes.made(Step)]
        left = [row for row in self.found.bad if row in plan.leave and row not in self.unrepaired]
        left = [row for row in left if row not in self.triage.suspect | self.found.held]
        unrepaired = self.unrepaired | {row: self._bad_time(row) for row in left}
        parts = {
            Mark.INTERPOLATED: synthetic,
            Mark.REWIRED: changes.spans(Rewiring),
            Mark.HUM: changes.spans(Hum),
            Mark.JUMP: spans_by_row(jumps),
            Mark.UNREPAIRED: unrepaired,
            Mark.SUSPECT: self.suspect | {row: self._bad_time(row) for row in self.triage.suspect},
        }
        gone = {*plan.drop, *plan.interpolate, *self.found.case.layout.outside}
        found = {
            mark: {row: by_row[row] for row in sorted(by_row.keys() - gone)}
            for mark, by_row in parts.items()
        }
        marked = (row for row in plan.leave if row not in gone)
        found[Mark.MARKED] = {
            row: whole for row in marked if not np.array_equal(unrepaired.get(row, ()), whole)
        }
        found[Mark.INTERPOLATED] |= dict.fromkeys(plan.interpolate, whole)
        return found

    def marks(self) -> Stretches:
        """The `stretches` that the recording does not show yet."""
        earlier, total = self.found.case.earlier, self.found.case.total
        if not self.found.how.settings.enabled:
            return {}
        new: dict[Mark, dict[int, np.ndarray]] = {}
        for mark, by_row in self.stretches().items():
            shown = earlier.throughout(mark, total)
            for row, spans in by_row.items():
                spans = spans_without(spans, earlier.of(mark).get(row, spans[:0]), total)
                if len(spans) and row not in shown:
                    new.setdefault(mark, {})[row] = spans
        if self.plan.drop and not new.keys() & set(CHANGED):
            new[Mark.DROPPED] = {self.plan.drop[0]: np.array([[0, total]])}
        return new

    def _bad_time(self, row: int) -> np.ndarray:
        episodes = self.found.verdicts[row].episodes
        return np.array([[0, self.found.case.total]]) if episodes is None else episodes

    def trials(self) -> dict[int, Trial]:
        """By row. Patches count by their length."""
        patches: dict[int, list[Patch]] = {}
        for patch in self.changes.made(Patch):
            patches.setdefault(patch.rows[0], []).append(patch)
        found = {}
        for row, own in patches.items():
            lengths = [patch.stop - patch.start for patch in own]
            trials = [patch.weights.trials[0] for patch in own]
            error = np.average([trial.error**2 for trial in trials], weights=lengths) ** 0.5
            found[row] = trials[int(np.argmax(lengths))]._replace(error=float(error))
        for weights in self.changes.whole:
            found |= zip(weights.targets.tolist(), weights.trials, strict=True)
        return dict(sorted(found.items()))
