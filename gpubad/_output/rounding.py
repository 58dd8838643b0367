"""How large and how fine each channel's values are, and what storing them does to that."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, backend_of, formula
from gpubad._backend.host import Block, Packed
from gpubad._common.checks import listing
from gpubad._output.description import electrodes
from gpubad._output.repaired import Repaired
from gpubad._output.tracks import Track

# Rounding matters from a step of this share of a channel's usual change from sample to sample.
_COARSE = 0.2
# That change is measured on this many samples of each block. Of a long recording's blocks fewer
# will do, as long as they add up to the last number.
_GLANCE, _SHORTEST_GLANCE, _ALL_GLANCES = 1024, 128, 1 << 14
# So many samples show that most channels hold more than whole numbers.
_FEW = 16
#: Scaling a whole number to volts and back leaves it this near to one.
NEARLY = 1e-12
#: float32's largest step, as a share of the value.
SINGLE = 2.0**-23
RESCALED = "The range of {} is changed, so that the repair fits."
CLIPPED = "The repair of {} is clipped to the channel's range, so that its other samples stay."


class Survey:
    """Of the finite values that were added, by channel."""

    def __init__(self, channels: int) -> None:
        self.low, self.high = np.full(channels, np.inf), np.full(channels, -np.inf)
        self.missing = np.zeros(channels, np.int64)
        #: All are whole numbers; they then differ by multiples of `grain`.
        self.whole, self.grain = np.ones(channels, bool), np.zeros(channels, np.int64)
        self._moved, self._count = np.zeros(channels), np.zeros(channels)

    @classmethod
    def of(cls, tracks: Sequence[Track], repaired: Repaired) -> "Survey":
        survey = cls(len(repaired.kept))
        repaired.progress.begin("measuring")
        for track in tracks:
            for block in track.map_blocks(partial(cls._of_part, track), repaired.progress):
                survey.merge(track.rows, block)
        return survey

    @classmethod
    def _of_part(cls, track: Track, start: int, stop: int) -> "Survey":
        return cls.of_block(track.read(start, stop))

    @classmethod
    def of_block(cls, block: Block, total: int = 1, packed: Packed | None = None) -> "Survey":
        """Which may be one of many, with `total` samples in all. Packing it has found its range."""
        length = min(max(_ALL_GLANCES * block.shape[1] // total, _SHORTEST_GLANCE), _GLANCE)
        seen = cls(len(block))
        seen.low, seen.high = packed[1:] if packed else _ranges(backend_of(None, "float64"), block)
        if not (np.isfinite(seen.low) & np.isfinite(seen.high)).all():
            seen.missing = np.sum(~np.isfinite(block), axis=1)
            block = np.where(np.isfinite(block), block, np.nan)
            seen.low = np.fmin.reduce(block, axis=1, initial=np.inf)
            seen.high = np.fmax.reduce(block, axis=1, initial=-np.inf)
        glance = np.asarray(block[:, :length])
        seen._add_moves(np.abs(np.diff(glance, axis=1, prepend=glance[:, :1])))
        seen.whole = _whole(glance[:, :: -(-glance.shape[1] // _FEW)])
        if not seen.whole.any():
            return seen
        seen.whole[seen.whole] = _whole(block[seen.whole])
        own = seen.whole & np.isfinite(seen.low)
        seen.grain[own] = np.gcd.reduce(_steps_above(block[own], seen.low[own, None]), axis=1)
        return seen

    def merge(self, rows: np.ndarray, other: "Survey") -> None:
        """`other` is of more values of the channels `rows`."""
        lows = np.array([self.low[rows], other.low])
        self.low[rows], self.high[rows] = lows.min(axis=0), np.maximum(self.high[rows], other.high)
        self.missing[rows] += other.missing
        self.whole[rows] &= other.whole
        own = self.whole[rows] & np.isfinite(self.low[rows])
        apart = _steps_above(lows[:, own], self.low[rows[own]])
        self.grain[rows[own]] = np.gcd.reduce([self.grain[rows[own]], other.grain[own], *apart])
        self._moved[rows] += other._moved
        self._count[rows] += other._count

    def _add_moves(self, moves: np.ndarray) -> None:
        """By their median, since the one jump that spoils a range must not count."""
        count = np.sum(moves > 0, axis=1)
        ordered = np.sort(np.where(moves > 0, moves, np.inf), axis=1)
        self._moved += count * np.where(count, ordered[np.arange(len(moves)), count // 2], 0)
        self._count += count

    @property
    def peak(self) -> np.ndarray:
        return np.where(self.low <= self.high, np.maximum(-self.low, self.high), 0.0)

    def too_coarse(self, steps: np.ndarray) -> np.ndarray:
        return (self._count > 0) & (steps * self._count > _COARSE * self._moved)

    def beyond_single(self) -> tuple[np.ndarray, np.ndarray]:
        """The channels of whole numbers that float32 would change, and the others that it would
        round visibly."""
        inexact = self.whole & (self.peak > 2**24)
        return inexact, ~self.whole & self.too_coarse(SINGLE * self.peak)


class RepairSurvey:
    """Of the repaired samples alone, in as much of some tracks as has been read."""

    def __init__(self, tracks: Sequence[Track], repaired: Repaired) -> None:
        self._repaired = repaired
        self._seen: dict[tuple[int, int], list[tuple[np.ndarray, Survey]]] = {}
        #: The tracks, which add to it whatever is read of them.
        self.watched = [track.mapped(partial(self._look, track)) for track in tracks]

    def _look(self, track: Track, block: np.ndarray, start: int, stop: int) -> None:
        mask = track.changed(start, stop)
        whole = mask.all(axis=1)
        partly = mask.any(axis=1) & ~whole
        # Apart, since a block with gaps takes several times as long.
        parts = (whole, block[whole]), (partly, np.where(mask[partly], block[partly], np.nan))
        seen = [(track.rows[rows], Survey.of_block(own)) for rows, own in parts if len(own)]
        self._seen[track.rows[0], start] = seen

    def read(self, every: int = 1) -> Survey:
        """One in so many blocks."""

        def drop(track: Track, start: int, stop: int) -> None:
            if track.changed(start, stop).any():
                track.read(start, stop)

        self._repaired.progress.begin("measuring")
        for track in self.watched:
            list(track.map_blocks(partial(drop, track), self._repaired.progress, every=every))
        return self.taken()

    def taken(self) -> Survey:
        """Since the last time. The order is that of the blocks, and not of the threads."""
        survey = Survey(len(self._repaired.kept))
        for place in sorted(self._seen):
            for rows, own in self._seen.pop(place):
                survey.merge(rows, own)
        return survey


@formula
def _ranges(be: Backend, block: Array) -> tuple[Array, Array]:
    return be.xp.min(block, axis=1), be.xp.max(block, axis=1)


def _steps_above(values: np.ndarray, low: np.ndarray) -> np.ndarray:
    return np.asarray(np.rint(np.nan_to_num(values - low, posinf=0)).astype(np.int64))


def _whole(block: np.ndarray) -> np.ndarray:
    nearest = np.rint(block)
    off = (np.abs(block - nearest) > NEARLY * np.abs(nearest)) | (np.abs(nearest) > 2**53)
    return np.asarray(~off.any(axis=1))


class Grid(NamedTuple):
    """The values that each channel of a file of integers can hold."""

    steps: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    def exceeded(self, survey: Survey) -> np.ndarray:
        return (survey.low < self.lows - self.steps / 2) | (
            survey.high > self.highs + self.steps / 2
        )

    def unfit(self, survey: Survey, repaired: Repaired, scales: np.ndarray) -> np.ndarray:
        """The channels that are replaced whole and need a new scale, as a dead or a loud one
        does where each has its own. `scales` make the steps comparable."""
        recording = repaired.recording
        whole = [[0, recording.source.shape[2]]]
        replaced = np.array(
            [np.array_equal(repaired.changes.get(r, ()), whole) for r in repaired.kept]
        )
        steps, others = self.steps * scales, electrodes(recording)[repaired.kept] & ~replaced
        unusual = steps > 2 * (np.median(steps[others]) if others.any() else 0)
        return np.asarray(
            replaced & (self.exceeded(survey) | (survey.too_coarse(self.steps) & unusual))
        )

    def limiting(self, track: Track) -> Track:
        """With the repaired samples held within it. The others are stored as they were."""

        def limit(block: np.ndarray, start: int, stop: int) -> None:
            low, high = self.lows[track.rows], self.highs[track.rows]
            least, most = _ranges(backend_of(None, "float64"), block)
            if len(some := np.flatnonzero(~((least >= low) & (most <= high)))):
                clipped = np.clip(block[some], low[some, None], high[some, None])
                block[some] = np.where(track.changed(start, stop)[some], clipped, block[some])

        return track.mapped(limit)


def about(sentence: str, names: Sequence[str], which: np.ndarray) -> list[str]:
    """`sentence` with the names in the mask `which` for its {}, or nothing if there are none."""
    chosen = [name for name, own in zip(names, which, strict=True) if own]
    return [sentence.format(listing(chosen))] if chosen else []
