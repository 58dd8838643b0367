"""Interpolates a channel during its episodes alone.

A patch changes no sample outside its episode, and uses none of the spoiled ones inside. It is the
prediction from the other channels, moved to the channel's own level on each side, so that offsets
make no step. At each end it fades in from the mirror image of what the prediction missed there.
"""

from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from gpubad._repair.apply.edits import Patch, Side
from gpubad._repair.apply.sources import DonorSource
from gpubad._repair.decide.excerpts import Reader, excerpts, reader_of
from gpubad._repair.decide.findings import Findings
from gpubad._repair.decide.learning.predictor import Predictor, is_useful
from gpubad._repair.decide.patching.certainty import Proof, Sensors, Usual
from gpubad._repair.decide.patching.episodes import Agenda, Episode, episodes_of
from gpubad._repair.decide.patching.jumps import jumps_in
from gpubad._repair.decide.patching.second_look import beside_prediction
from gpubad._repair.weights import Weights

# Long enough to hide the join, and short enough to add little that was not recorded.
_FADE_SECONDS = 0.1
_USUAL_WINDOWS, _PASSING_SECONDS = 16, 4.0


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
        self._sfreq = found.case.recording.sfreq
        self._weights: dict[tuple[int, bytes], Weights] = {}
        self._usual: dict[tuple[int, bytes], Usual | None] = {}
        self._jumped: set[Episode] = set()

    def patch(self, spans: dict[int, np.ndarray]) -> list[Outcome]:
        by_row = {row: episodes_of(self._found, row, own) for row, own in spans.items()}
        agenda = Agenda(
            [own for each in by_row.values() for own in each], self._donors, self._sfreq
        )
        for row, episodes in by_row.items():
            self._take_out_jumps(row, episodes, agenda)
        return [own for batch in agenda.batches() for own in self._patch(*batch)]

    def _weights_for(self, row: int, donors: np.ndarray) -> Weights:
        key = (row, donors.tobytes())
        if key not in self._weights:
            self._weights[key] = self._predictor.attempts([row], donors)[row]
        return self._weights[key]

    def _take_out_jumps(self, row: int, episodes: list[Episode], agenda: Agenda) -> None:
        found = self._found
        if not found.how.local or found.needed[row] == Proof.EXACT:
            return
        if found.verdicts[row].fault.plain or found.sensors[row] is Sensors.CONTACTS:
            return

        def read_missed(episode: Episode) -> Reader:
            weights = self._weights_for(row, agenda.donors_for([episode])[0])
            read = partial(self._source.beside_prediction, weights)
            return lambda first, last: np.subtract(*read(first, last))[None]

        ends = np.r_[found.case.recording.cuts(), self._source.total]
        read = reader_of(self._predictor.run.source, [row])
        for episode, step in jumps_in(episodes, ends, self._sfreq, read, read_missed):
            self._source.changes.add([step])
            self._jumped.add(episode)

    def _patch(self, episodes: list[Episode], donors: np.ndarray) -> list[Outcome]:
        found, row = self._found, episodes[0].row
        weights, length = self._weights_for(row, donors), self._predictor.run.windows.length
        is_known = np.array([own in self._jumped or self._is_known(own) for own in episodes])
        usual = None if is_known.all() else self._usual_for(weights, donors)
        windows = [
            own.windows(length, self._source.total) if usual and not known else []
            for own, known in zip(episodes, is_known, strict=True)
        ]
        spans = [span for own in windows for span in own]
        spans += [side[:2] for own in episodes for side in own.sides if side]
        read = partial(self._source.beside_prediction, weights)
        seen = iter(excerpts(read, spans, dense=True, lazy=self._source.is_lazy))

        inside = [list(islice(seen, len(own))) for own in windows]
        proofs = self._proofs(usual, episodes, inside) if usual else Proof.NONE
        proofs = np.where(is_known, Proof.EXACT, proofs)
        certain = proofs >= found.needed[row]
        suspect = ~certain & (proofs != Proof.HARMLESS)
        patched = certain & bool(found.how.local and is_useful(weights))
        patches = [self._fitted(own, weights, seen) for own in episodes]
        self._source.changes.add(compress(patches, patched))
        self._source.changes.add(compress(patches, ~patched), provisional=True)
        return list(map(Outcome, episodes, certain.tolist(), suspect.tolist(), patched.tolist()))

    def _proofs(
        self, usual: Usual, episodes: list[Episode], inside: list[list[np.ndarray]]
    ) -> np.ndarray:
        """From each episode's windows. Those that have equally many are looked at together."""
        row, counts = episodes[0].row, np.array([len(own) for own in inside])
        passing = (
            np.array([own.stop - own.start for own in episodes]) <= _PASSING_SECONDS * self._sfreq
        )
        passing &= self._found.verdicts[row].name is None
        proofs = np.full(len(episodes), Proof.NONE)
        for count in np.unique(counts[counts > 0]):
            some = np.flatnonzero(counts == count)
            windows = np.moveaxis(np.array([inside[own] for own in some]), 2, 0)
            proofs[some] = usual.proofs(windows, self._found.sensors[row], passing[some])
        return proofs

    def _fitted(self, episode: Episode, weights: Weights, beside: Iterator[np.ndarray]) -> Patch:
        """It takes the channel and its prediction on each of its sides from `beside`."""
        row, start, stop = episode[:3]
        fade = min(round(_FADE_SECONDS * self._sfreq), (stop - start) // 2)
        measured = [
            side and _side(next(beside)[:, ::way], fade * side.joins)
            for side, way in zip(episode.sides, (-1, 1), strict=True)
        ]
        level = next((side.level for side in measured if side), 0.0)
        before, after = (side or Side(level, np.empty(0)) for side in measured)
        return Patch((row,), start, stop, weights, before, after)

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
        run, row = self._predictor.run, int(weights.targets[0])
        key = (row, donors.tobytes())
        if key not in self._usual:
            self._usual[key] = None
            if (windows := run.samples_in(~run.spoiled[row], _USUAL_WINDOWS)) is not None:
                self._usual[key] = Usual(beside_prediction(windows, weights), self._sfreq)
        return self._usual[key]


def _side(pair: np.ndarray, fade: int) -> Side:
    """From the channel and its prediction, going outwards from the episode."""
    missed = pair[0] - pair[1]
    missed = missed[np.isfinite(missed)]
    level = float(missed.sum()) / max(len(missed), 1)
    return Side(level, (missed[:fade] - level) * _fading(min(fade, len(missed))))


@lru_cache(maxsize=16)
def _fading(length: int) -> np.ndarray:
    return np.cos(np.linspace(0, np.pi / 2, length, endpoint=False)) ** 2
