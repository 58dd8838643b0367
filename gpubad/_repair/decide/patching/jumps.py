"""Finds the jump after which a channel stays at another level, as a SQUID does."""

from collections.abc import Callable

import numpy as np

from gpubad._repair.apply.edits import Step
from gpubad._repair.decide.excerpts import Reader, excerpts

# Over a longer episode, an electrode's own drift could make the difference.
_LONGEST_SECONDS = 10.0
# A level is the median over this long. It is taken so many seconds after the episode.
_LEVEL_SECONDS, _LATER_SECONDS = 0.5, (0, 0.5, 1, 2, 4, 8, 16, 32, 64)
# The jump is this many times the channel's SD, and the second times the wandering of its level
# beyond the prediction. Its course must hold for so many seconds.
_LARGE, _SURE, _STAYS_SECONDS = 3.0, 8.0, 8.0
# Half of it happens within this many seconds.
_SUDDEN_SECONDS = 0.02
# Under a high-pass filter it dies away, in one of these numbers of seconds.
_DECAY_SECONDS = np.geomspace(1, 200, 60)


def jump_in(
    row: int,
    before: tuple[int, int],
    after: tuple[int, int],
    end: int,
    sfreq: float,
    read: Reader,
    read_missed: Callable[[], Reader],
) -> Step | None:
    """In the episode between two good ranges of samples, of a run that has this `end`.

    `read` gives the row. `read_missed` gives a reader of what its prediction misses, which has
    less of the brain's slow waves, and costs more.
    """
    start, stop = before[1], after[0]
    length = min(max(2, round(_LEVEL_SECONDS * sfreq)), start - before[0], after[1] - stop)
    if stop - start > _LONGEST_SECONDS * sfreq or length < 2:
        return None
    x = read(start - length, stop + length)[0]
    if not np.isfinite(x).all():
        return None
    height = x[-length:].mean() - x[:length].mean()
    lag = min(max(1, round(_SUDDEN_SECONDS * sfreq)), length)
    sudden = np.max(np.sign(height) * (x[lag:] - x[:-lag])) > abs(height) / 2
    if not sudden or abs(height) <= _LARGE * max(x[:length].std(), x[-length:].std()):
        return None
    jump = start + int(np.argmax(np.sign(height) * np.diff(x[length - 1 : 1 - length])))

    near = np.arange(start - length, max(before[0], start - 4 * length) - 1, -length)
    later = stop + np.round(np.array(_LATER_SECONDS) * sfreq).astype(int)
    later = later[later + length <= after[1]]
    since = later + length / 2 - jump
    if len(near) < 2 or len(later) < 2:
        return None
    levels = _levels(read, np.r_[near, later], length)
    decay = _decay(levels[len(near) :] - levels[: len(near)].mean(), since, sfreq)
    soon = since <= since[0] + _STAYS_SECONDS * sfreq
    course = np.r_[np.zeros(len(near)), np.exp(-decay * since[soon])]
    if _height(levels[: len(course)], course, _SURE / 2) is None:
        return None
    course = course[: len(near) + 3]
    height = _height(_levels(read_missed(), np.r_[near, later[:3]], length), course, _SURE)
    if height is None:
        return None
    gone = jump + round(10 / decay) if decay else end
    return Step((row,), jump, min(gone, end), height, decay)


def _levels(read: Reader, starts: np.ndarray, length: int) -> np.ndarray:
    stretches = excerpts(read, starts[:, None] + np.array([0, length]))
    return np.array([np.median(own) for own in stretches])


def _height(levels: np.ndarray, course: np.ndarray, sure: float) -> float | None:
    """Of the step that has this course, if it is `sure` times what is left of the levels."""
    terms = np.column_stack([course, np.ones(len(course))])
    if not np.isfinite(levels).all():
        return None
    sizes = np.linalg.lstsq(terms, levels)[0]
    wandering = np.abs(levels - terms @ sizes).max()
    return float(sizes[0]) if abs(sizes[0]) * course.max() > sure * wandering else None


def _decay(levels: np.ndarray, since: np.ndarray, sfreq: float) -> float:
    """For each sample. It is 0 unless some decay fits far better."""
    decays = np.r_[0.0, np.minimum(1 / (_DECAY_SECONDS * sfreq), 3 / since[0])]
    courses = np.exp(-np.outer(decays, since))
    misfits = levels @ levels - (courses @ levels) ** 2 / np.sum(courses**2, axis=1)
    best = int(np.argmin(misfits))
    return float(decays[best]) if len(levels) > 2 and 4 * misfits[best] < misfits[0] else 0.0
