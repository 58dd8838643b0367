"""Keeps what a monitor showed, as one result for the whole sitting."""

import re
from dataclasses import dataclass, field

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.spans import in_samples, merge_spans, remaining_spans, times_in_words
from gpubad._detect.result import Result
from gpubad._engine.collect import THROUGHOUT
from gpubad._engine.status import judge_recording
from gpubad._live.present import FIRST_VERDICT
from gpubad.criteria._auto import LASTING

Spans = list[tuple[float, float]]


def _extend(spans: Spans, start: float, stop: float) -> None:
    while spans and start <= spans[-1][1] + 1e-6:
        first, last = spans.pop()
        start, stop = min(start, first), max(stop, last)
    spans.append((start, stop))


@dataclass
class _Channel:
    kind: str
    position: np.ndarray
    left_out: str | None
    episodes: Spans = field(default_factory=list)
    #: For each fault, how often it was shown, and its last reasons.
    faults: dict[str, tuple[int, list[str]]] = field(default_factory=dict)


class Sitting:
    """Channels go by their names, since a stream may come back with others."""

    def __init__(self) -> None:
        self._channels: dict[str, _Channel] = {}
        self._judged: Spans = []
        self._doubted: Spans = []
        self._doubts: dict[str, Spans] = {}
        self._last: Result | None = None

    def note(self, result: Result, episodes: dict[int, Spans], now: float) -> None:
        """The `result` of a look at the time `now`, from which its `episodes` are counted."""
        start, self._last = max(0.0, now - FIRST_VERDICT), result
        for row, name in enumerate(result.ch_names):
            if name not in self._channels:
                place = np.full(3, np.nan) if result.positions is None else result.positions[row]
                why = result.left_out.get(row)
                self._channels[name] = _Channel(result.ch_types[row], place, why)
        _extend(self._doubted if result.unreliable else self._judged, start, now)
        for why in result.unreliable[:1]:
            _extend(self._doubts.setdefault(_without_figures(why), []), start, now)
        for fault, rows in result.by_criterion.items():
            for row in rows:
                own = self._channels[result.ch_names[row]]
                own.faults[fault] = (own.faults.get(fault, (0,))[0] + 1, result.reasons[row])
                # A later look knows better when a fault ended.
                while episodes[row] and own.episodes and own.episodes[-1][1] > start:
                    begun, _ = own.episodes.pop()
                    own.episodes += [(begun, start)] * (begun < start)
                for first, last in episodes[row]:
                    _extend(own.episodes, max(0.0, now + first), now + last)

    def result(self, seconds: float, source: str) -> Result | None:
        """None if nothing was judged."""
        if (last := self._last) is None:
            return None
        each, sfreq = list(self._channels.values()), last.sfreq
        positions = np.array([own.position for own in each])
        out = Result(
            list(self._channels),
            [own.kind for own in each],
            sfreq,
            round(seconds * sfreq),
            np.zeros(len(each)),
            positions if np.isfinite(positions).any() else None,
            by_criterion={fault: [] for fault in last.by_criterion},
            left_out={row: own.left_out for row, own in enumerate(each) if own.left_out},
            parameters=last.parameters,
            source=source,
        )
        watched = self._note_the_cap(out)
        for row, own in enumerate(each):
            self._judge(out, row, own, watched)
        if still := [last.ch_names[row] for row in last.bads]:
            out.notes.append(f"Bad at the end of the sitting: {listing(still, len(still))}.")
        judge_recording(out)
        return out

    def _note_the_cap(self, out: Result) -> float:
        """Returns the seconds in which it was watched."""
        judged, doubted = (in_samples(own, out.sfreq) for own in (self._judged, self._doubted))
        none = np.empty(0, np.int64)
        unseen = remaining_spans(out.n_samples, np.vstack([judged, doubted]), none)
        # The last samples wait for a look that never comes.
        unseen = unseen[unseen[:, 0] < out.n_samples - out.sfreq]
        lost = merge_spans(np.vstack([unseen, doubted])) / out.sfreq
        out.bad_segments = [(start, stop) for start, stop in lost.tolist()]
        watched = float(out.n_samples - np.diff(unseen).sum()) / out.sfreq
        mostly = np.diff(doubted).sum() / out.sfreq > watched / 2
        for why, spans in self._doubts.items():
            (out.unreliable if mostly else out.notes).append(f"{why} ({times_in_words(spans)})")
        if len(unseen):
            out.notes.append(f"Nothing was seen {times_in_words((unseen / out.sfreq).tolist())}.")
        return watched

    @staticmethod
    def _judge(out: Result, row: int, own: _Channel, watched: float) -> None:
        if not own.faults:
            return
        fault = max(own.faults, key=lambda name: own.faults[name][0])
        share = sum(stop - start for start, stop in own.episodes) / watched
        out.badness[row] = 1.0 if fault == "manual" else share / LASTING
        if own.episodes:
            out.episodes[row] = list(own.episodes)
        if out.badness[row] >= 1:
            out.bads.append(row)
            out.by_criterion.setdefault(fault, []).append(row)
            out.reasons[row] = list(own.faults[fault][1])
            if own.episodes and share < THROUGHOUT:
                out.spans[row] = out.episodes[row]
                out.reasons[row][0] += f" ({times_in_words(own.episodes)})"


def _without_figures(why: str) -> str:
    """So that a doubt is one entry, however its counts change."""
    return re.sub(r"^\d+ of \d+", "Most", why)
