"""Finds the jump after which a channel stays at another level, as a SQUID does."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gpubad._common.spans import pieces
from gpubad._repair.apply.edits import Step
from gpubad._repair.decide.excerpts import Reader, excerpts
from gpubad._repair.decide.patching.episodes import Episode

# Over a longer episode, an electrode's own drift could make the difference.
_LONGEST_SECONDS = 10.0
# Most pops' episodes are shorter than this.
_TAIL_SECONDS = 2.5
# A level is the median over this long. It is taken so many seconds after the episode.
_LEVEL_SECONDS, _LATER_SECONDS = 0.5, (0, 0.5, 1, 2, 4, 8, 16, 32, 64)
# The jump is this many times the channel's SD, and the second times the wandering of its level
# beyond the prediction. Its course must hold for so many seconds.
_LARGE, _SURE, _STAYS_SECONDS = 3.0, 8.0, 8.0
# Half of it happens within this many seconds.
_SUDDEN_SECONDS = 0.02
# Under a high-pass filter it dies away, in one of these numbers of seconds.
_DECAY_SECONDS = np.geomspace(1, 200, 60)
# So many episodes are held at a time.
_AT_ONCE = 128


def jumps_in(
    episodes: list[Episode],
    ends: np.ndarray,
    sfreq: float,
    read: Reader,
    read_missed: Callable[[Episode], Reader],
) -> Iterator[tuple[Episode, Step]]:
    """Of one channel, in a recording whose runs have these `ends`.

    `read` gives the row. `read_missed` gives a reader of what its prediction misses, which has
    less of the brain's slow waves, and costs more.
    """
    lengths = {own: length for own in episodes if (length := _level_length(own, sfreq)) > 1}
    spans = [(own.start - length, own.stop + length) for own, length in lengths.items()]
    batches = (spans[part] for part in pieces(0, len(spans), _AT_ONCE))
    seen = (x for batch in batches for x in excerpts(read, batch, dense=True))
    for (own, length), x in zip(lengths.items(), seen, strict=True):
        for part in _whole_and_onset(own, x[0], length, sfreq):
            place = _sudden_change(x[0, : part.stop - part.start + 2 * length], length, sfreq)
            if place is None:
                continue
            jump, end = own.start + place, int(ends[ends >= own.stop].min())
            if step := _lasting(part, length, jump, end, sfreq, read, partial(read_missed, own)):
                yield own, step
                break


def _whole_and_onset(
    episode: Episode, x: np.ndarray, length: int, sfreq: float
) -> Iterator[Episode]:
    """A jump that dies away may be an episode until little is left of it. So a long episode is
    also tried as if it ended soon after its largest step."""
    yield episode
    if episode.stop - episode.start >= _TAIL_SECONDS * sfreq:
        stop = episode.start + int(np.argmax(np.abs(np.diff(x[length - 1 : -length])))) + length
        yield episode._replace(stop=min(stop, episode.stop))


def _level_length(episode: Episode, sfreq: float) -> int:
    """It is 0 where no jump can be told."""
    _, start, stop, before, after, _ = episode
    if not (before and after and before.joins and after.joins):
        return 0
    length = min(max(2, round(_LEVEL_SECONDS * sfreq)), start - before.start, after.stop - stop)
    return length * (stop - start <= _LONGEST_SECONDS * sfreq)


def _sudden_change(x: np.ndarray, length: int, sfreq: float) -> int | None:
    """Where in the episode the level changes. `x` has `length` samples more on each side."""
    if not np.isfinite(x).all():
        return None
    height = (x[-length:].sum() - x[:length].sum()) / length
    if abs(height) <= _LARGE * x[:length].std() or abs(height) <= _LARGE * x[-length:].std():
        return None
    lag = min(max(1, round(_SUDDEN_SECONDS * sfreq)), length)
    if np.max(np.sign(height) * (x[lag:] - x[:-lag])) <= abs(height) / 2:
        return None
    return int(np.argmax(np.sign(height) * np.diff(x[length - 1 : 1 - length])))


def _lasting(
    episode: Episode,
    length: int,
    jump: int,
    end: int,
    sfreq: float,
    read: Reader,
    read_missed: Callable[[], Reader],
) -> Step | None:
    """The step at the sample `jump`, if the channel stays at its new level."""
    row, start, stop, before, after, _ = episode
    assert before is not None and after is not None
    near = np.arange(start - length, max(before.start, start - 4 * length) - 1, -length)
    later = stop + np.round(np.array(_LATER_SECONDS) * sfreq).astype(int)
    later = later[later + length <= after.stop]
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
