"""Interpolates a channel during its episodes alone.

A patch changes no sample outside its episode, and uses none of the spoiled ones inside. It is the
prediction from the other channels, moved to the channel's own level on each side, so that offsets
make no step. At each end it fades in from the mirror image of what the prediction missed there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, backend_of, precision_of
from gpubad._common.spans import merge_spans, remaining_spans
from gpubad._repair.edits import EditedSource
from gpubad._repair.interpolation import predict
from gpubad._repair.weights import Interpolator, Weights

#: A bad channel is patched if its episodes take under this share of the time.
MOSTLY_GOOD = 0.5
# With over this share of a head's remaining channels in episodes at once, the time is lost.
_TOO_MANY = 1 / 3
# Long enough to hide the join, and short enough to add little that was not recorded.
_FADE_SECONDS = 0.1
# A level is the mean over as long as the episode lasts, within these bounds: a channel's own slow
# waves go on through a short one, and average out over a long one.
_LEVEL_SECONDS = (0.25, 4.0)


class _Side(NamedTuple):
    level: Array
    #: What is added from the episode's edge inwards.
    fade: Array


@dataclass(frozen=True, eq=False)
class Patch:
    row: int
    start: int
    stop: int
    weights: Weights
    before: _Side
    after: _Side

    def apply(self, block: Array, first: int, last: int, origin: int) -> None:
        be = backend_of(block, precision_of(block))
        part, length = slice(first - origin, last - origin), self.stop - self.start
        gone = be.real(be.arange(last - first) + (first - self.start))
        rise = (self.after.level - self.before.level) / max(length - 1, 1)
        values = predict(block[:, part], self.weights)[0, :] + self.before.level + rise * gone
        tail = be.xp.flip(self.after.fade)
        for fade, at in ((self.before.fade, self.start), (tail, self.stop - tail.shape[0])):
            low, high = max(first, at), min(last, at + fade.shape[0])
            if low < high:
                values[low - first : high - first] += fade[low - at : high - at]
        block[self.row, part] = values


def crowded_times(
    episodes: dict[int, np.ndarray], kinds: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """When too many of the channels in the mask `kept` are in episodes at once."""
    found = [np.empty((0, 2), np.int64)]
    for kind in {kinds[row] for row in episodes}:
        spans = np.concatenate([own for row, own in episodes.items() if kinds[row] == kind])
        edges = np.unique(spans)
        begun, ended = (np.searchsorted(np.sort(side), edges[:-1], "right") for side in spans.T)
        crowded = begun - ended > _TOO_MANY * np.sum(kept & (kinds == kind))
        found.append(np.column_stack([edges[:-1], edges[1:]])[crowded])
    return merge_spans(np.concatenate(found))


def add_patches(
    source: EditedSource,
    sfreq: float,
    episodes: dict[int, np.ndarray],
    interpolator: Interpolator,
    good: np.ndarray,
    segments: np.ndarray,
    cuts: np.ndarray,
) -> tuple[list[Patch], np.ndarray]:
    """Add a patch for each episode to the source's edits, and return them and the times for which
    no donors were left. No patch reaches across `cuts`, or into `segments`.

    Short episodes come first. A long one can then draw on a channel that fails briefly meanwhile,
    since that moment is already made of the channels that are good at the time.
    """
    total = source.shape[2]
    shortest, longest = (max(1, round(seconds * sfreq)) for seconds in _LEVEL_SECONDS)
    sound = {
        row: remaining_spans(total, np.vstack([spans, segments]), cuts)
        for row, spans in episodes.items()
    }
    todo = [
        (stop - start, row, start, stop)
        for row in episodes
        for start, stop in remaining_spans(total, np.vstack([sound[row], segments]), cuts).tolist()
    ]
    waiting = np.array(sorted(todo), np.int64).reshape(-1, 4)[:, 1:]
    pending, patches = np.ones(len(waiting), bool), []
    for number, (row, start, stop) in enumerate(waiting.tolist()):
        reach = min(max(stop - start, shortest), longest)
        sides = _good_sides(sound[row], start, stop, reach, cuts)
        spoiled = np.zeros(len(waiting), bool)
        for first, last in (side[:2] for side in [(start, stop), *sides] if side is not None):
            spoiled |= pending & (waiting[:, 1] < last) & (waiting[:, 2] > first)
        donors = good & ~interpolator.mask(waiting[spoiled, 0])
        if sides == [None, None] or interpolator.obstacle(row, donors):
            continue
        (weights,) = interpolator.weights([row], donors)
        fade = min(round(_FADE_SECONDS * sfreq), (stop - start) // 2)
        measured = [
            side and _measure(source, weights, side, fade, backwards)
            for side, backwards in zip(sides, (True, False), strict=True)
        ]
        known = next(side for side in measured if side)
        before, after = (side or _Side(known.level, known.fade[:0]) for side in measured)
        patches.append(Patch(row, start, stop, weights, before, after))
        source.edits.append(patches[-1])
        pending[number] = False
    return patches, merge_spans(waiting[pending, 1:])


def _good_sides(
    sound: np.ndarray, start: int, stop: int, reach: int, cuts: np.ndarray
) -> list[tuple[int, int, bool] | None]:
    """The good stretch on each side, and whether it joins the episode. If neither does, as when an
    epoch is spoiled from end to end, the nearest gives the level alone."""
    earlier, later = sound[sound[:, 1] <= start].tolist(), sound[sound[:, 0] >= stop].tolist()
    before = after = None
    if earlier:
        first, last = earlier[-1]
        before = (max(first, last - reach), last, last == start and start not in cuts)
    if later:
        first, last = later[0]
        after = (first, min(last, first + reach), first == stop and stop not in cuts)
    joined = [side if side is not None and side[2] else None for side in (before, after)]
    return joined if any(joined) else [before, None if before else after]


def _measure(
    source: EditedSource, weights: Weights, side: tuple[int, int, bool], fade: int, backwards: bool
) -> _Side:
    first, last, joins = side
    block = source.lazy_block(first, last)
    be = backend_of(block, precision_of(block))
    missed = block[int(weights.targets[0]), :] - predict(block, weights)[0, :]
    level, count = be.xp.mean(missed), min(fade, last - first) * joins
    outwards = (be.xp.flip(missed) if backwards else missed)[:count] - level
    return _Side(
        level, outwards * be.asarray(np.cos(np.pi / 2 * np.arange(count) / max(count, 1)) ** 2)
    )
