"""Decides from one look after another what is shown, so that it is quick and does not flicker.

Nothing is measured here. The brief look is quick, and mistakes a healthy channel now and then; the
long one knows each channel's healthy time, and is slow to forget. A fault shows when both see it,
and clears when the brief one no longer does. Counts are of looks in a row, two a second.
"""

from collections import deque
from statistics import mode

import numpy as np

from gpubad._detect.result import Result
from gpubad._live.looks import BRIEF_SECONDS, Looks
from gpubad.criteria._auto import Roughening, Turning

# A fault shows after this many looks, and clears after the second.
SHOWS, _CLEARS = 3, 4
# From this badness it takes a look less, and the brief one is enough, unless it may be a muscle.
_GROSS, _LIKE_MUSCLE = 2.4, ("hiss",)
# Those take this many if they are less than gross, since a muscle swells for some seconds. So does
# a fault that is not plain, since a channel near the threshold often crosses it.
_SHOWS_IN_DOUBT = 9
# From this badness a fault is plain, and worth a long look out of turn.
_PLAIN = 1.2
# These have no degrees.
_ABSOLUTE = ("nan", "flat")
# A brief look mistakes a channel that shares little in the best of times. Where the long one cannot
# tell, it takes this badness.
_UNAIDED = 2.2
# What is shown stays through this badness, while the long look still sees it. That goes on
# for seconds after a mending, so it does not count once the channel has changed this many times.
_LINGERS, _TURNED = 0.7, 3.0
# Too few of these fall into a brief look to count there.
_FITFUL = ("pops", "intermittent")
# A pop with this much evidence needs no second. Healthy channels have a smaller one now and then.
_HUGE_POP = 2.4
# In less time than this, the long look knows no channel's healthy time.
_CONTEXT_SECONDS = 14
# Seconds at the end of the long look that are the present.
_NOW = 2
# A jaw makes this share of the healthy channels this many times rougher, and a failing electrode
# only itself. New evidence then counts for the last share, except of what no jaw makes.
_TENSE_SHARE, _ROUGHER, _WHILE_TENSE = 0.2, 2.0, 0.25
_OF_WIRING = ("bridged", "inverted")
# A doubt about the whole cap that only the brief look has shows after this many, and any clears.
_DOUBT_SHOWS, _DOUBT_CLEARS = 3, 4
#: A fault or a doubt is named by this many looks, since one look alone has no steady name for it.
NAMED_BY = 8
_DISTURBED = (
    "The whole cap is disturbed: most channels are flat, missing or huge at once. If nobody is "
    "moving, check the reference, the ground and the connectors."
)


def _named(result: Result, *faults: str) -> np.ndarray:
    rows = [row for fault in faults for row in result.by_criterion.get(fault, ())]
    return np.isin(np.arange(len(result.ch_names)), rows)


def _reaches_the_present(long: Result, spans: list[tuple[float, float]]) -> bool:
    return bool(spans) and spans[-1][1] > long.n_samples / long.sfreq - _NOW + 1e-6


def _in_an_episode(long: Result) -> np.ndarray:
    rows = [row for row, spans in long.episodes.items() if _reaches_the_present(long, spans)]
    return np.isin(np.arange(len(long.ch_names)), rows)


def largest_pop(long: Result) -> np.ndarray:
    events = long.window_scores.get("pops", np.zeros((len(long.ch_names), 1)))
    return np.asarray(events[:, -BRIEF_SECONDS:].max(axis=1))


def _lacks_context(long: Result) -> bool:
    young = long.n_samples < _CONTEXT_SECONDS * long.sfreq
    return young or bool(long.unreliable) or _reaches_the_present(long, long.bad_segments)


def _is_tense(long: Result, faulty: np.ndarray) -> bool:
    rise = long.scores[Roughening.name][~faulty]
    return bool(np.sum(rise > _ROUGHER) >= max(2, _TENSE_SHARE * np.sum(rise > 0)))


def _is_mild(badness: np.ndarray, long: Result) -> np.ndarray:
    borderline = (long.badness >= 1) & (long.badness < _PLAIN)
    return np.asarray(badness < np.where(borderline, _UNAIDED, _PLAIN))


class _Streak:
    def __init__(self) -> None:
        self._count = np.zeros((), int)

    def __call__(self, holds: np.ndarray | bool) -> np.ndarray:
        self._count = (self._count + 1) * holds
        return np.asarray(self._count)


class SteadyChannels:
    def __init__(self) -> None:
        self._shown = np.zeros((), bool)
        #: For each channel, the last looks in a row in which it was sound.
        self.sound_for = np.zeros((), int)
        self._faulty, self._gross, self._sound = _Streak(), _Streak(), _Streak()

    def awaits(self, brief: Result, long: Result) -> bool:
        """Whether a plain fault is kept from showing only by a long look that is no longer new."""
        return bool(np.any((brief.badness >= _PLAIN) & ~self._shown & ~_in_an_episode(long)))

    def update(self, looks: Looks) -> np.ndarray:
        """The mask of the channels that are shown as bad."""
        brief, long, _ = looks
        badness = np.where(_named(brief, *_ABSOLUTE), np.inf, brief.badness)
        lacks_context = _lacks_context(long)
        agreed = _in_an_episode(long) | ((badness > _UNAIDED) & lacks_context)
        is_tense = _is_tense(long, agreed & (badness >= 1))
        new = badness * np.where(is_tense & ~_named(brief, *_OF_WIRING), _WHILE_TENSE, 1)
        muscular, pop = _named(brief, *_LIKE_MUSCLE), largest_pop(long)
        gross = (new >= _GROSS) & (agreed | ~muscular)
        fitful = (_named(long, *_FITFUL) & (pop >= 1)) | ((pop >= _HUGE_POP) & (not is_tense))
        faulty = (agreed & (new >= 1)) | fitful
        enough = np.where(muscular | (_is_mild(new, long) & ~fitful), _SHOWS_IN_DOUBT, SHOWS)
        shows = (self._faulty(faulty) >= enough) | (self._gross(gross) >= SHOWS - 1)
        lingers = long.scores.get(Turning.name, 1.0) < _TURNED
        limit = np.where(agreed, np.where(lingers, _LINGERS, 1), 1 if lacks_context else _UNAIDED)
        self.sound_for = self._sound((badness < limit) & (pop < 1))
        self._shown = (self._shown | shows) & (self.sound_for < _CLEARS)
        return np.asarray(self._shown)


class SteadyDoubts:
    def __init__(self) -> None:
        self._recent: deque[tuple[str, ...]] = deque(maxlen=NAMED_BY)
        self._doubted, self._plain = _Streak(), _Streak()

    def update(self, looks: Looks) -> list[str]:
        """Why the cap as a whole cannot be trusted, if so."""
        brief, long, _ = looks
        doubts = brief.unreliable if self._doubted(bool(brief.unreliable)) >= _DOUBT_SHOWS else []
        start, stop = (long.bad_segments or [(0.0, 0.0)])[-1]
        disturbed = stop - start >= _NOW and _reaches_the_present(long, long.bad_segments)
        doubts = doubts or long.unreliable or [_DISTURBED] * disturbed
        if doubts:
            self._recent.append(tuple(doubts))
        if self._plain(not doubts and not brief.unreliable) >= _DOUBT_CLEARS:
            self._recent.clear()
        return list(mode(self._recent)) if self._recent else []
