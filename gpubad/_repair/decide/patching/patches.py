"""Interpolates a channel during its episodes alone.

A patch changes no sample outside its episode, and uses none of the spoiled ones inside. It is the
prediction from the other channels, moved to the channel's own level on each side, so that offsets
make no step. At each end it fades in from the mirror image of what the prediction missed there.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpubad._common.spans import merge_spans, remaining_spans
from gpubad._repair.apply.edits import Patch, Side, Step
from gpubad._repair.apply.sources import DonorSource
from gpubad._repair.decide.excerpts import Reader, excerpts, reader_of
from gpubad._repair.decide.findings import Findings
from gpubad._repair.decide.learning.predictor import Predictor, is_useful
from gpubad._repair.decide.patching.certainty import Proof, Sensors, Usual
from gpubad._repair.decide.patching.jumps import jump_in
from gpubad._repair.decide.patching.second_look import beside_prediction
from gpubad._repair.weights import Weights

# With over this share of a head's remaining channels in episodes at once, the time is lost.
_TOO_MANY = 1 / 3
# Long enough to hide the join, and short enough to add little that was not recorded.
_FADE_SECONDS = 0.1
# A level is the mean over as long as the episode lasts, within these bounds: a channel's own slow
# waves go on through a short one, and average out over a long one.
_LEVEL_SECONDS = (0.25, 4.0)
_SEEN_WINDOWS, _USUAL_WINDOWS, _PASSING_SECONDS = 12, 16, 4.0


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


class Outcome(NamedTuple):
    episode: Episode
    #: It is surely enough a fault to be changed; or it may be none, and does matter.
    certain: bool
    suspect: bool
    patched: bool


class Patcher:
    """Each episode gets a patch. One that is not to stay serves the other channels' repairs."""

    def __init__(
        self, found: Findings, predictor: Predictor, source: DonorSource, donors: np.ndarray
    ) -> None:
        self._found, self._predictor, self._source, self._donors = found, predictor, source, donors
        self._sfreq, self._cuts = found.case.recording.sfreq, found.case.recording.cuts()
        self._weights: dict[tuple[int, bytes], Weights] = {}
        self._usual: dict[tuple[int, bytes], Usual | None] = {}

    def patch(self, spans: dict[int, np.ndarray]) -> list[Outcome]:
        """Short episodes come first. A long one can then draw on a channel that fails briefly
        meanwhile, since that moment is already made of the channels that are good at the time."""
        episodes = [own for row in spans for own in self._episodes(row, spans[row])]
        episodes.sort(key=lambda own: (own.stop - own.start, own.row, own.start))
        rows, starts, stops = np.reshape([own[:3] for own in episodes], (-1, 3)).T
        pending = np.ones(len(episodes), bool)

        def donors_for(episode: Episode) -> np.ndarray:
            spoiled = np.zeros(len(episodes), bool)
            for first, last in [episode[1:3], *(side[:2] for side in self._sides(episode) if side)]:
                spoiled |= pending & (starts < last) & (stops > first)
            return np.asarray(self._donors & ~self._predictor.mask(rows[spoiled]))

        jumped = [self._take_out_jump(own, partial(donors_for, own)) for own in episodes]
        outcomes = []
        for number, episode in enumerate(episodes):
            outcomes.append(self._patch(episode, donors_for(episode), jumped[number]))
            pending[number] = False
        return outcomes

    def _episodes(self, row: int, spans: np.ndarray) -> list[Episode]:
        """None reaches across a cut, or into a bad segment."""
        total, segments, cuts = self._source.total, self._found.segments, self._cuts
        sound = remaining_spans(total, np.vstack([spans, segments]), cuts)
        found = []
        for start, stop in remaining_spans(total, np.vstack([sound, segments]), cuts).tolist():
            earlier = np.searchsorted(sound[:, 1], start, "right") - 1
            before = after = None
            if earlier >= 0:
                first, last = sound[earlier].tolist()
                before = Beside(first, last, last == start and start not in cuts)
            if earlier + 1 < len(sound):
                first, last = sound[earlier + 1].tolist()
                after = Beside(first, last, first == stop and stop not in cuts)
            found.append(Episode(row, start, stop, before, after))
        return found

    def _sides(self, episode: Episode) -> list[Beside | None]:
        """Where the levels are measured. If neither side joins, as when an epoch is spoiled from
        end to end, the nearest gives the level alone."""
        shortest, longest = (max(1, round(seconds * self._sfreq)) for seconds in _LEVEL_SECONDS)
        reach = min(max(episode.stop - episode.start, shortest), longest)
        before, after = episode.before, episode.after
        before = before and before._replace(start=max(before.start, before.stop - reach))
        after = after and after._replace(stop=min(after.stop, after.start + reach))
        joined = [side if side and side.joins else None for side in (before, after)]
        return joined if any(joined) else [before, None if before else after]

    def _weights_for(self, row: int, donors: np.ndarray) -> Weights:
        key = (row, donors.tobytes())
        if key not in self._weights:
            self._weights[key] = self._predictor.attempts([row], donors)[row]
        return self._weights[key]

    def _take_out_jump(self, episode: Episode, donors: Callable[[], np.ndarray]) -> bool:
        row, _, stop, before, after = episode
        found = self._found
        if not found.how.local or found.needed[row] == Proof.EXACT:
            return False
        if found.verdicts[row].fault.plain or found.sensors[row] is Sensors.CONTACTS:
            return False
        if not (before and after and before.joins and after.joins):
            return False

        def read_missed() -> Reader:
            read = partial(self._source.beside_prediction, self._weights_for(row, donors()))
            return lambda first, last: np.subtract(*read(first, last))[None]

        end = int(self._cuts[self._cuts >= stop].min(initial=self._source.total))
        read = reader_of(self._predictor.run.source, [row])
        step: Step | None = jump_in(row, before[:2], after[:2], end, self._sfreq, read, read_missed)
        if step is not None:
            self._source.changes.add(step)
        return step is not None

    def _patch(self, episode: Episode, donors: np.ndarray, jumped: bool) -> Outcome:
        row, start, stop = episode[:3]
        weights, sides = self._weights_for(row, donors), self._sides(episode)
        proof = Proof.EXACT if jumped or self._is_known(episode) else Proof.NONE
        usual = None if proof is Proof.EXACT else self._usual_for(weights, donors)
        windows = self._windows(episode) if usual else []
        spans = [*windows, *(side[:2] for side in sides if side)]
        read = partial(self._source.beside_prediction, weights)
        seen = excerpts(read, spans) if spans else []
        if usual:
            is_good = self._found.verdicts[row].name is None
            passing = is_good and stop - start <= _PASSING_SECONDS * self._sfreq
            inside = np.stack(seen[: len(windows)], axis=1)
            proof = usual.proof(inside, self._found.sensors[row], passing=passing)
        certain = bool(proof >= self._found.needed[row])

        fade = min(round(_FADE_SECONDS * self._sfreq), (stop - start) // 2)
        beside = iter(seen[len(windows) :])
        measured = [
            side and _side(np.subtract(*next(beside))[::way], fade * side.joins)
            for side, way in zip(sides, (-1, 1), strict=True)
        ]
        level = next((side.level for side in measured if side), 0.0)
        before, after = (side or Side(level, np.empty(0)) for side in measured)
        patched = bool(certain and self._found.how.local and is_useful(weights))
        patch = Patch((row,), start, stop, weights, before, after)
        self._source.changes.add(patch, provisional=not patched)
        return Outcome(episode, certain, not certain and proof is not Proof.HARMLESS, patched)

    def _is_known(self, episode: Episode) -> bool:
        """To be a fault, without a look at its windows, which could miss a few samples."""
        found, row = self._found, episode.row
        name, needed = found.verdicts[row].name, found.needed[row]
        if name == "nan":
            read = reader_of(self._predictor.run.source, [row])
            if not np.isfinite(read(episode.start, episode.stop)).all():
                return True
        on_rails = name == "clipped" and found.sensors[row] is not Sensors.CONTACTS
        return bool(needed <= (Proof.CERTAIN if on_rails else Proof.NONE))

    def _usual_for(self, weights: Weights, donors: np.ndarray) -> Usual | None:
        row = int(weights.targets[0])
        key = (row, donors.tobytes())
        if key not in self._usual:
            self._usual[key] = None
            run = self._predictor.run
            if (windows := run.samples_in(~run.spoiled[row], _USUAL_WINDOWS)) is not None:
                self._usual[key] = Usual(beside_prediction(windows, weights), self._sfreq)
        return self._usual[key]

    def _windows(self, episode: Episode) -> list[tuple[int, int]]:
        """They reach a little beyond it, since a pop may begin on its very first sample."""
        length, total = self._predictor.run.windows.length, self._source.total
        _, first, last, before, after = episode
        if before and before.joins:
            first = max(first - length // 4, before.start)
        if after and after.joins:
            last = min(last + length // 4, after.stop)
        first = min(first, total - length)
        count = min(max(1, 2 * (last - first) // length - 1), _SEEN_WINDOWS)
        starts = np.linspace(first, max(first, last - length), count).astype(int)
        return [(start, start + length) for start in starts.tolist()]


def _side(missed: np.ndarray, fade: int) -> Side:
    """From what the prediction `missed`, going outwards from the episode."""
    missed = missed[np.isfinite(missed)]
    level = float(missed.mean()) if len(missed) else 0.0
    outwards = missed[:fade] - level
    return Side(level, outwards * np.cos(np.linspace(0, np.pi / 2, len(outwards), False)) ** 2)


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
