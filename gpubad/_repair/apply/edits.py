"""Each change that a repair makes to a stretch of a channel.

`apply(block, first, last, origin)` changes the samples from `first` to `last` in a (channels,
samples) block that begins at sample `origin`. How a recording is cut into blocks does not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, backend_of, precision_of
from gpubad._numerics.lines import Lines
from gpubad._repair.apply.prediction import predict
from gpubad._repair.weights import Weights


@dataclass(frozen=True, eq=False)
class Edit:
    rows: tuple[int, ...]
    start: int
    stop: int

    def apply(self, block: Array, first: int, last: int, origin: int) -> None:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Rewiring(Edit):
    """One row is negated; two are exchanged."""

    def apply(self, block: Array, first: int, last: int, origin: int) -> None:
        part = slice(first - origin, last - origin)
        if len(self.rows) == 1:
            block[self.rows[0], part] = -block[self.rows[0], part]
            return
        a, b = self.rows
        kept = backend_of(block).copy(block[a, part])
        block[a, part] = block[b, part]
        block[b, part] = kept


@dataclass(frozen=True, eq=False)
class Subtraction(Edit):
    def taken_out(self, first: int, last: int) -> np.ndarray:
        raise NotImplementedError

    def apply(self, block: Array, first: int, last: int, origin: int) -> None:
        be = backend_of(block, precision_of(block))
        place = (self.rows[0], slice(first - origin, last - origin))
        block[place] = block[place] - be.asarray(self.taken_out(first, last))


@dataclass(frozen=True, eq=False)
class Hum(Subtraction):
    lines: Lines

    def taken_out(self, first: int, last: int) -> np.ndarray:
        return self.lines.wave(first, last)


@dataclass(frozen=True, eq=False)
class Step(Subtraction):
    height: float
    #: For each sample, as under a high-pass filter. It is 0 for a step that stays.
    decay: float = 0.0

    def taken_out(self, first: int, last: int) -> np.ndarray:
        return self.height * np.exp(-self.decay * (np.arange(first, last) - self.start))


@dataclass(frozen=True, eq=False)
class Shift(Subtraction):
    """Puts an epoch's baseline back to zero."""

    level: float

    def taken_out(self, first: int, last: int) -> np.ndarray:
        return np.full(1, self.level)


class Side(NamedTuple):
    level: float
    #: What is added from the episode's edge inwards.
    fade: np.ndarray


@dataclass(frozen=True, eq=False)
class Patch(Edit):
    """The prediction from other channels, moved to the channel's own level on each side.
    It is made by `apply_patches`."""

    weights: Weights
    before: Side
    after: Side

    def added(self, first: int, last: int) -> np.ndarray:
        rise = (self.after.level - self.before.level) / max(self.stop - self.start - 1, 1)
        added = self.before.level + rise * np.arange(first - self.start, last - self.start)
        tail = self.after.fade[::-1]
        for fade, at in ((self.before.fade, self.start), (tail, self.stop - len(tail))):
            low, high = max(first, at), min(last, at + len(fade))
            if low < high:
                added[low - first : high - first] += fade[low - at : high - at]
        return added


def apply_patches(block: Array, parts: Sequence[tuple[Patch, int, int]], origin: int) -> None:
    """Parts of patches that follow each other and share their weights, with one prediction."""
    (patch, low, _), high = parts[0], parts[-1][2]
    added, inside = np.zeros(high - low), np.zeros(high - low, bool)
    for own, first, last in parts:
        added[first - low : last - low] = own.added(first, last)
        inside[first - low : last - low] = True
    be, part = backend_of(block, precision_of(block)), slice(low - origin, high - origin)
    patched = predict(block[:, part], patch.weights, inside)[0, :] + be.asarray(added)
    if len(parts) > 1:
        patched = be.xp.where(be.asarray(inside), patched, block[patch.rows[0], part])
    block[patch.rows[0], part] = patched


@dataclass(frozen=True, eq=False)
class Filling(Edit):
    """For NaN within a bad segment. There is nothing to interpolate from, so a level will do."""

    good: np.ndarray
    level: float

    def apply(self, block: Array, first: int, last: int, origin: int) -> None:
        row, part = self.rows[0], slice(first - origin, last - origin)
        missing = holes(block[:, part], self.good)[row, :]
        block[row, part] = backend_of(block).xp.where(missing, self.level, block[row, part])


def holes(block: Array, good: np.ndarray) -> Array:
    """The samples that a channel lacks while most of the `good` ones are there."""
    be = backend_of(block)
    missing = ~be.xp.isfinite(block)
    return missing & (2 * be.count(missing & be.asarray(good)[:, None], axis=0) < int(good.sum()))
