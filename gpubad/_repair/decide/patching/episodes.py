"""The episodes that are to be patched: what lies beside each, and in which order they are taken."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gpubad._common.spans import merge_spans, pieces, remaining_spans
from gpubad._repair.decide.findings import Findings

# With over this share of a head's remaining channels in episodes at once, the time is lost.
_TOO_MANY = 1 / 3
# A level is the mean over as long as the episode lasts, within these bounds: a channel's own slow
# waves go on through a short one, and average out over a long one.
_LEVEL_SECONDS = (0.25, 4.0)
# The most windows that are looked at in an episode, and the most episodes in a batch.
_SEEN_WINDOWS, _AT_ONCE = 12, 128
_BRIEF_SECONDS = 4.0


class Beside(NamedTuple):
    """A good range of samples on one side of an episode."""

    start: int
    stop: int
    joins: bool


class Episode(NamedTuple):
    row: int
    start: int
    stop: int
    before: Beside | None
    after: Beside | None
    #: The parts of those two in which the levels are measured.
    sides: tuple[Beside | None, Beside | None]

    def windows(self, length: int, total: int) -> list[tuple[int, int]]:
        """They reach a little beyond it, since a pop may begin on its very first sample."""
        _, first, last, before, after, _ = self
        if before and before.joins:
            first = max(first - length // 4, before.start)
        if after and after.joins:
            last = min(last + length // 4, after.stop)
        first = min(first, total - length)
        count = min(max(1, 2 * (last - first) // length - 1), _SEEN_WINDOWS)
        reach = max(0, last - length - first)
        starts = (first + reach * number // max(1, count - 1) for number in range(count))
        return [(start, start + length) for start in starts]


def episodes_of(found: Findings, row: int, spans: np.ndarray) -> list[Episode]:
    """None reaches across a cut, or into a bad segment."""
    total, segments, recording = found.case.total, found.segments, found.case.recording
    shortest, longest = (max(1, round(own * recording.sfreq)) for own in _LEVEL_SECONDS)
    sound = remaining_spans(total, np.vstack([spans, segments]), recording.cuts())
    spoiled = remaining_spans(total, np.vstack([sound, segments]), recording.cuts())
    following = np.searchsorted(sound[:, 1], spoiled[:, 0], "right").tolist()
    good, cuts, episodes = [None, *sound.tolist(), None], set(recording.cuts().tolist()), []
    for (start, stop), place in zip(spoiled.tolist(), following, strict=True):
        earlier, later = good[place : place + 2]
        before = earlier and Beside(
            earlier[0], earlier[1], earlier[1] == start and start not in cuts
        )
        after = later and Beside(later[0], later[1], later[0] == stop and stop not in cuts)
        sides = _sides(before, after, min(max(stop - start, shortest), longest))
        episodes.append(Episode(row, start, stop, before, after, sides))
    return episodes


def _sides(
    before: Beside | None, after: Beside | None, reach: int
) -> tuple[Beside | None, Beside | None]:
    """If neither joins, as when an epoch is spoiled from end to end, one gives the level alone."""
    before = before and Beside(max(before.start, before.stop - reach), before.stop, before.joins)
    after = after and Beside(after.start, min(after.stop, after.start + reach), after.joins)
    first, second = (side if side and side.joins else None for side in (before, after))
    return (first, second) if first or second else (before, None if before else after)


class Agenda:
    """Short episodes come first. A long one can then draw on a channel that fails briefly
    meanwhile, since that moment is already made of the channels that are good at the time."""

    def __init__(self, episodes: list[Episode], donors: np.ndarray, sfreq: float) -> None:
        self._donors, self._brief = donors, round(_BRIEF_SECONDS * sfreq)
        self._episodes = sorted(episodes, key=self._turn)
        self._pending = np.reshape([own[:3] for own in self._episodes], (-1, 3))

    def batches(self) -> Iterator[tuple[list[Episode], np.ndarray]]:
        """Episodes of one channel in order of time, and the mask of the donors that they share.
        Each batch must be patched before the next is asked for."""
        for _, each in groupby(self._episodes, self._turn):
            alike = list(each)
            for part in pieces(0, len(alike), _AT_ONCE):
                by_donors: dict[bytes, tuple[list[Episode], np.ndarray]] = {}
                for own, donors in zip(alike[part], self.donors_for(alike[part]), strict=True):
                    by_donors.setdefault(donors.tobytes(), ([], donors))[0].append(own)
                yield from by_donors.values()
            self._pending = self._pending[len(alike) :]

    def donors_for(self, episodes: list[Episode]) -> np.ndarray:
        """(episodes, channels): those with no episode still to be patched there, or beside it."""
        needed = [(own[1:3], *((side or own[1:])[:2] for side in own.sides)) for own in episodes]
        first, last = np.moveaxis(np.array(needed), -1, 0)[..., None]
        is_near = (self._pending[:, 1] < last.max()) & (self._pending[:, 2] > first.min())
        rows, starts, stops = self._pending[is_near].T
        numbers, others = np.nonzero(((starts < last) & (stops > first)).any(axis=1))
        donors = np.tile(self._donors, (len(episodes), 1))
        donors[numbers, rows[others]] = False
        return donors

    def _turn(self, episode: Episode) -> tuple[int, int]:
        """All brief ones count as equally long, and so do others within a factor of two."""
        return ((episode.stop - episode.start - 1) // self._brief).bit_length(), episode.row


def crowded_times(
    episodes: dict[int, np.ndarray], kinds: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """When too many of the channels in the mask `kept` are in episodes at once."""
    found = [np.empty((0, 2), np.int64)]
    for kind in {kinds[row] for row in episodes}:
        spans = np.concatenate([own for row, own in episodes.items() if kinds[row] == kind])
        edges = np.unique(spans)
        begun, ended = (np.searchsorted(np.sort(side), edges[:-1], "right") for side in spans.T)
        most = max(_TOO_MANY * np.sum(kept & (kinds == kind)), 1)
        found.append(np.column_stack([edges[:-1], edges[1:]])[begun - ended > most])
    return merge_spans(np.concatenate(found))
