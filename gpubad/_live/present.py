"""Takes a stream's samples, looks at them twice a second, and holds a result for the present."""

import re
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._backend.threads import thread_pool
from gpubad._common.checks import check_number
from gpubad._common.limits import MAX_SFREQ
from gpubad._detect.result import Result
from gpubad._engine.recording import Recording
from gpubad._engine.status import judge_recording
from gpubad._live.looks import BRIEF_SECONDS, LONG_SECONDS, Looker, Looks
from gpubad._live.recent import Recent
from gpubad._live.steadying import NAMED_BY, SHOWS, SteadyChannels, SteadyDoubts, largest_pop

#: The channels, given some of their samples or none.
Describe = Callable[[np.ndarray | None], Recording]
_LOOKS_A_SECOND = 2
# In Hz, as for a file.
_LOWEST_RATE = 4
BRIEF_STEPS, _LONG_STEPS = BRIEF_SECONDS * _LOOKS_A_SECOND, LONG_SECONDS * _LOOKS_A_SECOND
# After a gap of this many seconds, what came before says nothing of the present.
_FORGETS = 1.0
# A stream that loses this share of its samples is not to be trusted, nor one with this many gaps
# in a brief look: its pieces hold no EEG rhythm.
_LOSSY, _MOST_GAPS = 0.2, 12
_LOSES = "The stream loses many of its samples: check the wireless link, the cable and the network."
_POPPED = "has just popped: unstable contact; check it if that goes on"
#: The seconds that a verdict rests on, and so the longest that a gross fault waits to be shown.
FIRST_VERDICT = BRIEF_SECONDS + (SHOWS - 1) / _LOOKS_A_SECOND
_TIMES = re.compile(r" \(at \d[^()]*\)$")


class _Diagnosis(NamedTuple):
    fault: str
    reasons: list[str]
    badness: float
    group: list[int]


def _diagnoses(look: Result) -> dict[int, _Diagnosis]:
    groups = {row: own for each in look.groups.values() for own in each for row in own}
    return {
        row: _Diagnosis(
            fault,
            [_TIMES.sub("", why) for why in look.reasons[row]],
            float(look.badness[row]),
            groups.get(row, [row]),
        )
        for fault, rows in look.by_criterion.items()
        for row in rows
    }


class Present:
    result: Result | None
    #: For the channels that are shown as bad, when they have lately been so, in seconds before the
    #: last look, as negative numbers.
    episodes: dict[int, list[tuple[float, float]]]

    def __init__(self, describe: Describe, **options: Any) -> None:
        self.channels, self._looker = describe(None), Looker(**options)
        check_number("sfreq", self.channels.sfreq, _LOWEST_RATE, MAX_SFREQ)
        self._describe: Describe | None = describe
        self._step = max(1, -(-int(self.channels.sfreq) // _LOOKS_A_SECOND))
        self._forget()

    def _forget(self) -> None:
        self.recent = Recent(self._step, _LONG_STEPS)
        self._start_judging()

    def _start_judging(self) -> None:
        self._bad, self._doubts, self._looks = SteadyChannels(), SteadyDoubts(), 0
        self._found: dict[int, deque[_Diagnosis]] = defaultdict(lambda: deque(maxlen=NAMED_BY))
        self._since: dict[int, int] = {}
        self._last: Looks | None = None
        self.result, self.episodes = None, {}

    def take(self, chunk: Array, gap: float = 0.0, *, look: bool = True) -> None:
        if gap >= _FORGETS:
            self._forget()
        elif gap:
            self.recent.interrupt(gap)
        for _ in self.recent.take(chunk):
            if look:
                self._look()

    def catch_up(self) -> None:
        """After samples were taken without a look: only as many as a verdict needs, on the last."""
        self._start_judging()
        for earlier in reversed(range(SHOWS)):
            self._look(earlier)

    def _next_looks(self, earlier: int) -> tuple[Looks, bool]:
        """And whether the brief one is full of gaps. The long one costs more, and is mostly made
        every other time."""
        samples, gaps = self.recent.last(BRIEF_STEPS, earlier)
        if self._describe is not None and isinstance(samples, np.ndarray):
            self.channels = self._describe(samples)  # counters are told by their samples
        self._describe, lossy = None, _is_lossy(gaps)
        brief, last = self._looker.look(self.channels, samples, gaps, long=False), self._last
        if last is not None and not last.age and not self._bad.awaits(brief, last.long):
            return Looks(brief, last.long, self._step / self.channels.sfreq), lossy
        recent = self.recent.last(_LONG_STEPS, earlier)
        return Looks(brief, self._looker.look(self.channels, *recent, long=True)), lossy

    @thread_pool(alone=True)  # more threads would cost more, on a computer that is recording
    def _look(self, earlier: int = 0) -> None:
        if self.recent.steps - earlier < BRIEF_STEPS:
            return
        looks, lossy = self._next_looks(earlier)
        self._last = looks
        lasting, new = _diagnoses(looks.long), _diagnoses(looks.brief)
        for row, diagnosis in (lasting | new).items():
            # The long look names it better, if the fault fills that.
            fills = self._since.setdefault(row, self._looks) <= max(0, self._looks - _LONG_STEPS)
            self._found[row].append(lasting.get(row, diagnosis) if fills else diagnosis)
        shown = sorted({*np.flatnonzero(self._bad.update(looks)).tolist(), *self.channels.manual})
        for row in set(shown) - self._found.keys():  # neither look has a name for one pop
            pop = _Diagnosis("pops", [_POPPED], float(largest_pop(looks.long)[row]), [row])
            self._found[row].append(pop)
            self._since[row] = self._looks
        doubts = [_LOSES] * lossy + self._doubts.update(looks)
        self._looks += 1
        if self._looks >= SHOWS:
            self.result = self._result(looks.brief, shown, doubts)
            self.episodes = {row: _lately(looks, row, self._bad.sound_for[row]) for row in shown}
        for row in self._found.keys() - {*shown, *looks.brief.bads, *looks.long.bads}:
            del self._found[row], self._since[row]

    def _diagnosis(self, row: int) -> _Diagnosis:
        newest_first = list(self._found[row])[::-1]
        usual = mode(own.fault for own in newest_first)
        return next(own for own in newest_first if own.fault == usual)

    def _result(self, brief: Result, shown: list[int], doubts: list[str]) -> Result:
        whole = [(0.0, brief.n_samples / brief.sfreq)]
        out = replace(
            brief,
            bads=shown,
            badness=np.minimum(brief.badness, 0.999),
            by_criterion={fault: [] for fault in brief.by_criterion},
            reasons={},
            spans={},
            episodes={row: whole for row in shown if row not in self.channels.manual},
            groups={},
            unreliable=doubts,
        )
        grouped: set[int] = set()
        for row in shown:
            fault, reasons, out.badness[row], group = self._diagnosis(row)
            out.by_criterion.setdefault(fault, []).append(row)
            out.reasons[row] = list(reasons)
            if len(group) > 1 and grouped.isdisjoint(group):
                out.groups.setdefault(fault, []).append(list(group))
                grouped.update(group)
        judge_recording(out)
        return out


def _is_lossy(gaps: dict[int, float]) -> bool:
    lost = sum(gaps.values())
    return lost > _LOSSY * (BRIEF_SECONDS + lost) or len(gaps) >= _MOST_GAPS


def _lately(looks: Looks, row: int, sound_for: int) -> list[tuple[float, float]]:
    """By the long look, which tells single seconds apart, or else by the brief one."""
    # A look smooths, so what ended just before its end seems to last to it. That has gone on,
    # unless the channel has been sound since the middle of a brief look.
    end = -(BRIEF_SECONDS / 2 + (int(sound_for) - 1) / _LOOKS_A_SECOND) if sound_for else 0.0
    for look, age in ((looks.long, looks.age), (looks.brief, 0.0)):
        spans = np.reshape(look.episodes.get(row, []), (-1, 2)) - look.n_samples / look.sfreq
        spans = np.maximum(np.where(spans < 0, spans - age, end), -FIRST_VERDICT)
        if found := [(a, b) for a, b in spans.tolist() if a < b]:
            return found
    return []
