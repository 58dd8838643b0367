"""Brings the findings to the host and gathers them into one outcome."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.errors import warn
from gpubad._common.spans import merge_spans, times_in_words
from gpubad._common.units import MEG_TYPES, plausible_amplitudes
from gpubad._engine.context import GroupContext
from gpubad._engine.outcome import Outcome
from gpubad._engine.recording import Recording
from gpubad._numerics.windows import Windows
from gpubad._spatial.derivations import blamed_electrodes
from gpubad._spatial.sharing import failing_together
from gpubad.criteria import Finding
from gpubad.criteria._auto import KEPT, intracranial

#: A channel that is bad for this share of the time has no spans: it is bad throughout.
THROUGHOUT = 0.9
# This many swaps are no longer slips with single plugs.
_MANY_SWAPS = 4
# A note on what was kept names this many channels.
_MOST_KEPT = 4
_SIGN_OF_LIFE = {"nan", "flat"}
# The criteria of `auto` that look at each channel alone.
_ON_ITS_OWN = {*_SIGN_OF_LIFE, "dead", "clipped", "dropout"}


def collect(recording: Recording, contexts: Sequence[GroupContext], into: Outcome) -> None:
    collector = _Collector(recording, into, several_types=len(contexts) > 1)
    for context in contexts:
        collector.add_group(context)
    collector.finish()


class _Collector:
    def __init__(self, recording: Recording, out: Outcome, several_types: bool) -> None:
        self.recording, self.out, self.several_types = recording, out, several_types
        self.channels = len(recording.ch_names)
        self.spans: dict[int, list[np.ndarray]] = defaultdict(list)
        self.segments: list[np.ndarray] = []
        self.window_parts: dict[str, list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = {}
        self.by_auto = False
        self.neutral: dict[str, float] = {}
        out.by_criterion["manual"] = sorted(recording.manual)
        out.reasons |= {row: ["marked as bad beforehand"] for row in recording.manual}
        out.badness[recording.manual] = 1.0

    def add_group(self, context: GroupContext) -> None:
        out = self.out
        context.fetch_findings()
        label = f"{context.ch_type}: " if self.several_types else ""
        first = context.first_item
        over_cap = np.zeros(len(context.rows), bool)
        for finding in context.findings.values():
            if finding.withdraws:
                over_cap |= first(finding.bad)
        self.by_auto |= bool(context.by_auto)
        out.over_cap += context.rows[over_cap].tolist()
        for name, finding in context.findings.items():
            if not finding.withdraws:
                self._add_finding(context, name, finding, over_cap)
        for name, why, where in context.skips:
            if where is None or first(where):
                earlier = out.skipped.get(name)
                out.skipped[name] = f"{earlier}; {label}{why}" if earlier else label + why
        out.unreliable += [label + why for where, why in context.doubts if first(where)]
        ran = {name for name, finding in context.findings.items() if not finding.withdraws}
        if context.skips and ran <= _SIGN_OF_LIFE:
            out.unreliable.append(
                f"{label}Nothing but the checks for NaN and flat channels could run; see skipped."
            )
        elif context.skips and context.by_auto and ran <= _ON_ITS_OWN:
            out.unreliable.append(
                f"{label}The channels could not be compared, so most faults would go unseen: each "
                "was only checked for being flat, dead, clipped or interrupted. See skipped."
            )
        if context.by_auto:
            self._note_what_was_kept(context, label)
        if len(out.groups.get("swapped", [])) >= _MANY_SWAPS and not out.unreliable:
            out.unreliable.append(
                f"{label}Many channels are swapped in pairs: two connectors may be exchanged, or "
                "the montage wrong."
            )
        self._blame_electrodes(context)
        self.segments.append(context.bad_segments())
        if context.checks_units and first(context.samples.measured):
            self._check_units(context.ch_type, float(first(context.samples.size)[0, 0]))

    def _note_what_was_kept(self, context: GroupContext, label: str) -> None:
        out, contacts = self.out, context.shared(intracranial)
        if contacts and context.ch_type == "eeg":
            out.notes.append(
                f"{label}The names are those of intracranial contacts, so only what no brain can "
                "make is flagged. If they are on the scalp, pass positions=."
            )
        for finding in context.findings.values():
            if KEPT not in finding.details or finding.windows is None:
                continue
            kept = (
                context.first_item(finding.details[KEPT])
                & context.first_item(context.usable)[:, None]
            )
            rows = np.argsort(-kept.sum(axis=1), kind="stable")[: kept.any(axis=1).sum()]
            spans = (context.window_spans(finding.windows, kept[row]) for row in rows[:_MOST_KEPT])
            where = [
                f"{context.ch_names[row]} ({times_in_words(self._seconds(own), most=2)})"
                for row, own in zip(rows, spans, strict=False)
            ]
            more = f" and {len(rows) - len(where)} more" if len(rows) > len(where) else ""
            why = "It looks like the brain's or the body's, not like a sensor's fault."
            why = "Each contact sees its own tissue, so it may be the brain's." if contacts else why
            if where:
                out.notes.append(
                    f"{label}Activity stands out, and was kept, on {', '.join(where)}{more}. {why}"
                )

    def _blame_electrodes(self, context: GroupContext) -> None:
        out = self.out
        bad = np.isin(context.rows, [row for rows in out.by_criterion.values() for row in rows])
        for electrode, members in blamed_electrodes(context.ch_names, bad).items():
            rows = context.rows[members].tolist()
            if len(rows) > 1:
                out.groups.setdefault("electrode", []).append(rows)
            for row in rows:
                out.reasons[row].append(f"every channel of electrode {electrode} is bad: check it")

    def _add_finding(
        self, context: GroupContext, name: str, finding: Finding, over_cap: np.ndarray
    ) -> None:
        out, rows = self.out, context.rows
        first = context.first_item
        took_part, bad = first(context.took_part[name]), first(finding.bad)
        score = np.where(took_part, first(finding.score), 0.0)
        out.scores.setdefault(name, np.zeros(self.channels))[rows] = score
        badness = bad if finding.badness is None else first(finding.badness)
        # Ranking by badness must agree with the verdict, whatever rounding did at the threshold.
        badness = np.fmin(np.fmax(badness, bad), np.where(bad, 1e6, 0.999))
        out.badness[rows] = np.maximum(out.badness[rows], badness * took_part)
        out.by_criterion.setdefault(name, [])
        bad_windows = None if finding.bad_windows is None else first(finding.bad_windows)
        if bad.any():
            self._add_bads(context, name, finding, bad & ~over_cap, score)
            timeless = bad if bad_windows is None else bad & ~bad_windows.any(axis=1)
            for row in rows[timeless].tolist():
                self.spans[row].append(np.array([[0, out.n_samples]]))
        if finding.windows is not None and bad_windows is not None:
            # Every criterion of `auto` measures every channel, also one that has a name already.
            timed = bad_windows.any(axis=1) & (took_part | (name in context.by_auto))
            for index in np.flatnonzero(timed):
                spans = context.window_spans(finding.windows, bad_windows[index])
                self.spans[int(rows[index])].append(spans)
        if finding.windows is not None and finding.window_scores is not None:
            values = first(finding.window_scores)
            if finding.neutral is not None:
                values = np.where(took_part[:, None], values, finding.neutral)
            self._add_windows(context, name, finding.windows, values)
            self.neutral[name] = finding.neutral or 0.0

    def _add_bads(
        self, context: GroupContext, name: str, finding: Finding, reported: np.ndarray,
        score: np.ndarray,
    ) -> None:  # fmt: skip
        out, rows, first = self.out, context.rows, context.first_item
        out.by_criterion[name] = sorted(out.by_criterion[name] + rows[reported].tolist())
        if finding.must_drop:
            out.must_drop += rows[reported].tolist()
        group = np.arange(len(rows)) if finding.group is None else first(finding.group)
        for label in sorted(set(group[reported].tolist())):
            if np.count_nonzero(group == label) > 1:
                out.groups.setdefault(name, []).append(rows[group == label].tolist())
        for index in np.flatnonzero(first(finding.bad)):
            row = int(rows[index])
            others = [out.ch_names[other] for other in rows[group == group[index]] if other != row]
            out.reasons.setdefault(row, []).append(_phrase(name, finding, score[index], others))
        if name in context.by_auto and finding.group is None and reported.any():
            on_scalp = context.ch_type not in MEG_TYPES and not context.shared(intracranial)
            for shared in failing_together(reported, context.positions, context.ch_names, on_scalp):
                members = rows[shared.members].tolist()
                out.groups.setdefault(name, []).append(members)
                for row in members:
                    out.reasons[row].append(shared.advice)

    def _add_windows(
        self, context: GroupContext, name: str, windows: Windows, values: np.ndarray
    ) -> None:
        starts = context.samples.original_samples(windows.starts)
        bounds = np.column_stack([starts, starts + windows.length])
        self.window_parts.setdefault(name, []).append((context.rows, bounds, values))

    def _check_units(self, ch_type: str, size: float) -> None:
        recording = self.recording
        low, high = plausible_amplitudes(ch_type)
        if not recording.unit_known:
            low = plausible_amplitudes("mag")[0]  # an untyped array in SI units may be MEG
        if not low <= size * recording.unit <= high:
            basis = "the stated units" if recording.unit_known else "SI units (V, T)"
            message = (
                f"In {basis}, the {ch_type} channels' typical amplitude is about "
                f"{size * recording.unit:.0e}, which is implausible, so absolute thresholds may "
                "misfire. Pass the right units=, such as 'uV'."
            )
            self.out.notes.append(message)
            warn(message)

    def finish(self) -> None:
        out = self.out
        out.bads = sorted({row for rows in out.by_criterion.values() for row in rows})
        out.over_cap, out.must_drop = sorted(out.over_cap), sorted(set(out.must_drop))
        out.reasons = dict(sorted(out.reasons.items()))
        segments = merge_spans(np.concatenate(self.segments))
        out.bad_segments = self._seconds(segments)
        for row, parts in sorted(self.spans.items()):
            spans = merge_spans(np.concatenate(parts))
            out.episodes[row] = self._seconds(spans)
            # A bad segment is no good time of the channel's.
            good = out.n_samples - np.diff(merge_spans(np.vstack([spans, segments]))).sum()
            if (
                row in out.bads
                and good > (1 - THROUGHOUT) * (out.n_samples - np.diff(segments).sum()) + 0.5
            ):
                out.spans[row] = out.episodes[row]
                if self.by_auto:
                    out.reasons[row][0] += f" ({times_in_words(out.spans[row])})"
        for name, pieces in self.window_parts.items():
            if len(pieces) == 1 and len(pieces[0][0]) == self.channels:
                out.window_scores[name] = np.array(pieces[0][2], order="C")
                out.window_times[name] = pieces[0][1] / out.sfreq
                continue
            # Channel types differ in their windows when they lost different segments.
            bounds = np.concatenate([part[1] for part in pieces])
            starts, first = np.unique(bounds[:, 0], return_index=True)
            table = np.full((self.channels, len(starts)), self.neutral[name], pieces[0][2].dtype)
            for rows, own, values in pieces:
                table[np.ix_(rows, np.searchsorted(starts, own[:, 0]))] = values
            out.window_scores[name], out.window_times[name] = table, bounds[first] / out.sfreq

    def _seconds(self, spans: np.ndarray) -> list[tuple[float, float]]:
        return [(start, stop) for start, stop in (spans / self.out.sfreq).tolist()]


def _phrase(name: str, finding: Finding, score: float, others: list[str]) -> str:
    try:
        return (
            finding.reason.format(score=score, others=listing(others) or "another channel") or name
        )
    except (KeyError, IndexError, ValueError):
        return finding.reason
