"""When a channel was good together with the others, in its own run and in those of its sitting."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from gpubad._common.spans import merge_spans
from gpubad._engine.recording import Source
from gpubad._numerics.windows import Windows
from gpubad._repair.decide.excerpts import levelled, reader_of
from gpubad._repair.decide.learning.covariance import Sums, summed, values_in
from gpubad._spatial.derivations import rows_of
from gpubad.criteria._bandwidth import spread_out

# Good time is enough to learn from at the first figure, and needs no other run from the second.
_ENOUGH_SECONDS, _AMPLE_SECONDS = 6.0, 45.0
# More windows than these make no test, and no fit, much steadier.
_USE_WINDOWS, _TEST_WINDOWS, _FIT_WINDOWS = 48, 80, 192
# Each of these stretches of the good time is predicted from the others.
_FOLDS = 4
# A fault begins and dies away a little outside its episode.
_MARGIN_SECONDS = 0.5
# Channels that would take away over this share of the good time, and leave it short of ample, are
# left out instead.
_MOST_LOST = 0.5
# A channel that is unusable for this share of another's bad time fails with it, and is no donor.
_TOGETHER = 0.5
_FEWEST_SAMPLES, _KEPT_LESSONS, _IN_A_ROW = 8, 4, 4


Made = TypeVar("Made")


def _recent(kept: dict[bytes, Made], chosen: np.ndarray, make: Callable[[], Made]) -> Made:
    """What was made of the windows `chosen`. Only the last few are `kept`."""
    key = chosen.tobytes()
    kept[key] = kept.pop(key) if key in kept else make()
    if len(kept) > _KEPT_LESSONS:
        del kept[next(iter(kept))]
    return kept[key]


def _some_of(windows: np.ndarray, most: int) -> np.ndarray:
    """From all of the time. Where there are plenty, a few that follow each other are taken
    together, without their overlaps, since they are read as one."""
    span = 2 * _IN_A_ROW
    if len(windows) < 4 * most:
        return np.asarray(windows[spread_out(len(windows), most)])
    firsts = spread_out(len(windows) // span, most // _IN_A_ROW) * span
    return np.asarray(windows[(firsts[:, None] + np.arange(0, span, 2)).ravel()])


class Run:
    """One recording, with the times at which each channel is unusable."""

    def __init__(
        self,
        source: Source,
        sfreq: float,
        keys: list[str],
        sound: np.ndarray,
        episodes: dict[int, np.ndarray],
        *,
        learn: bool,
    ) -> None:
        """`keys` match channels across runs. `sound` is the time outside bad segments."""
        self.source, self.sfreq, self.keys = source, sfreq, keys
        self._episodes, self._learn = episodes, learn
        self._means: dict[bytes, Sums] = {}
        self._folds: dict[bytes, np.ndarray] = {}
        self._samples: dict[bytes, np.ndarray] = {}
        length = int(min(max(round(sfreq), _FEWEST_SAMPLES), np.diff(sound).max(initial=0)))
        usable = length >= _FEWEST_SAMPLES and values_in(length, sfreq) > 0
        step = max(1, length // 2)
        #: How much time each window adds.
        self.seconds = step / sfreq
        self.windows = Windows.within(sound if usable else sound[:0], length, step)

    @cached_property
    def spoiled(self) -> np.ndarray:
        """(channels, windows)"""
        table = np.zeros((len(self.keys), len(self.windows)), bool)
        starts, margin = self.windows.starts, round(_MARGIN_SECONDS * self.sfreq)
        for row, spans in self._episodes.items():
            wide = merge_spans(spans + np.array([-margin - self.windows.length + 1, margin]))
            table[row] = np.searchsorted(wide.ravel(), starts, side="right") % 2 == 1
        return table

    def sums(self, chosen: np.ndarray) -> Sums:
        """Of the windows with these numbers."""
        windows = Windows(self.windows.starts[chosen], self.windows.length)
        watched = np.asarray(~self.spoiled[:, chosen].any(axis=1))
        return summed(self.source, self.sfreq, windows, watched, beyond=self._learn)

    @property
    def most_windows(self) -> int:
        return _FIT_WINDOWS if self._learn else _TEST_WINDOWS

    @cached_property
    def _calm(self) -> np.ndarray:
        """Windows from all of the time, without the passing faults if that leaves a fair part, or
        more than are needed."""
        passing = self.spoiled[~self.spoiled.all(axis=1)].any(axis=0)
        is_enough = np.sum(~passing) >= min(_MOST_LOST**2 * passing.size, 2 * _FIT_WINDOWS)
        calm = np.flatnonzero(~passing | ~is_enough)
        return _some_of(calm, self.most_windows)

    @cached_property
    def overall(self) -> Sums | None:
        """The covariance of the whole run, if any time is left to measure it in."""
        if not len(self.windows):
            return None
        if not self._learn:
            return self._mean(self._calm)
        sums = self.folds(self._calm) / len(self._calm)  # as most lessons will need them
        return Sums(sums[:-1].sum(axis=0), sums[-1])

    def folds(self, chosen: np.ndarray) -> np.ndarray:
        """Each fold's sum inside the band, and then the sum of all outside it."""

        def make() -> np.ndarray:
            each = [self.sums(part) for part in np.array_split(chosen, _FOLDS)]
            return np.array([*(own.inside for own in each), sum(own.outside for own in each)])

        return _recent(self._folds, chosen, make)

    def samples_in(self, wanted: np.ndarray, most: int) -> np.ndarray | None:
        """(channels, windows, samples) on the host: a few of the windows in the mask `wanted`.
        They are the same for most channels, and are then read once."""
        chosen = self._calm[spread_out(len(self._calm), most)]
        if 2 * wanted[chosen].sum() <= len(chosen):
            chosen = np.flatnonzero(wanted)[spread_out(int(wanted.sum()), most)]
        if not len(chosen):
            return None

        def make() -> np.ndarray:
            read = reader_of(self.source, range(len(self.keys)))
            each = (read(start, start + self.windows.length) for start in starts.tolist())
            return np.stack([levelled(own).astype(np.float32) for own in each], axis=1)

        starts = self.windows.starts[chosen]
        samples = _recent(self._samples, chosen, make)
        return samples if wanted[chosen].all() else samples[:, wanted[chosen]]

    def has_ample_time(self, row: int) -> bool:
        return bool(np.sum(~self.spoiled[row]) * self.seconds >= _AMPLE_SECONDS)

    def in_use(self, row: int) -> Sums:
        """The covariance of the long episodes in which `row` is predicted, or else of the run."""
        assert self.overall is not None
        lengths = np.diff(self._episodes.get(row, np.zeros((1, 2))))
        own = self.spoiled[row]
        if lengths.max(initial=0) < _ENOUGH_SECONDS * self.sfreq or own.all() or not own.any():
            return self.overall
        own = own & ~self.spoiled[self.spoiled[:, own].mean(axis=1) < _TOGETHER].any(axis=0)
        if own.sum() * self.seconds < _ENOUGH_SECONDS:
            return self.overall
        return self._mean(_some_of(np.flatnonzero(own), _USE_WINDOWS))

    def _mean(self, chosen: np.ndarray) -> Sums:
        return _recent(
            self._means, chosen, lambda: Sums(*(own / len(chosen) for own in self.sums(chosen)))
        )

    @property
    def independent_values(self) -> int:
        """In `overall`. A taper halves them, and an overlap adds little."""
        return len(self._calm) * values_in(self.windows.length, self.sfreq) // 4


class Lesson(NamedTuple):
    #: The mask of the channels that were good at those times too.
    donors: np.ndarray
    #: (folds, channels, channels), with a sum of about one window's.
    inside: np.ndarray
    #: (channels, channels)
    outside: np.ndarray
    from_other_runs: bool


class Lessons:
    """For the channels of `run`. Most share their good time, which is then read once."""

    def __init__(self, run: Run, others: Sequence[Run]) -> None:
        self._runs = [run, *others]
        self._places = [rows_of(run.keys, own.keys) for own in self._runs]
        # The windows of all runs are numbered through.
        self._owner = np.repeat(range(len(self._runs)), [len(own.windows) for own in self._runs])
        self._summed: dict[bytes, np.ndarray] = {}

    @cached_property
    def _spoiled(self) -> np.ndarray:
        pairs = zip(self._runs, self._places, strict=True)
        return np.hstack([run.spoiled[at] | (at < 0)[:, None] for run, at in pairs])

    def is_ever_good(self, row: int) -> bool:
        return not self._spoiled[row].all()

    def of(self, row: int, donors: np.ndarray) -> Lesson | None:
        """None if the channel has too little good time."""
        run, spoiled = self._runs[0], self._spoiled
        ample = _AMPLE_SECONDS / run.seconds
        if run.has_ample_time(row):
            spoiled = run.spoiled
        # Against all that are ever good in this run, so that the time is the same for most.
        good, watched = _common_time(spoiled, row, donors | ~run.spoiled.all(axis=1), ample)
        if good.sum() * run.seconds < _ENOUGH_SECONDS or not (donors & watched).any():
            return None
        chosen = _some_of(np.flatnonzero(good), run.most_windows)
        sums = _recent(self._summed, chosen, lambda: self._folds(chosen))
        return Lesson(donors & watched, sums[:-1], sums[-1], bool(self._owner[chosen].any()))

    def _folds(self, chosen: np.ndarray) -> np.ndarray:
        """Each fold's sum inside the band, and then the sum of all outside it."""
        sums = np.zeros((_FOLDS + 1, *[len(self._places[0])] * 2))
        for number in np.unique(self._owner[chosen]):
            own = chosen[self._owner[chosen] == number] - np.searchsorted(self._owner, number)
            at = self._places[number]
            sums += self._runs[number].folds(own)[:, at[:, None], at]
        return sums / len(chosen)


def _common_time(
    spoiled: np.ndarray, row: int, watched: np.ndarray, ample: float
) -> tuple[np.ndarray, np.ndarray]:
    """The windows in which `row` and the `watched` channels are good, and which those still are
    once the ones that cost most of the time are left out."""
    own, watched = ~spoiled[row], watched.copy()
    costs = (spoiled & own).sum(axis=1) * watched
    blocked = spoiled[watched].sum(axis=0)
    for worst in np.argsort(-costs, kind="stable"):
        if np.sum(own & (blocked == 0)) >= min(ample, (1 - _MOST_LOST) * own.sum()):
            break
        watched[worst], blocked = False, blocked - spoiled[worst]
    return own & (blocked == 0), watched
