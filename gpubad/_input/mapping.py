"""Views of a file that is mapped into memory."""

import mmap
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpubad._backend.stored import Stored

# Channels that take turns are sorted apart this many samples at a time, within the cache.
_RUN = 64


def rectangles(start: int, stop: int, count: int) -> Iterator[tuple[int, int, int, int]]:
    """A range of samples as the end of a run of `count`, whole runs, and the beginning of one: the
    first run, the one after the last, the samples skipped in each, and those taken."""
    while start < stop:
        run, skipped = divmod(start, count)
        length = min(count - skipped, stop - start)
        runs = (stop - start) // count if length == count else 1
        yield run, run + runs, skipped, length
        start += runs * length


def in_runs(numbers: np.ndarray, rows: np.ndarray, steps: np.ndarray) -> Iterator[Stored]:
    """Those `rows` of `numbers` (samples, channels), each to be multiplied by its step."""
    # Adding a negative zero changes no number, not even its like.
    scaling = steps, np.full_like(steps, -0.0), np.ones_like(steps)
    for first, last, _, length in rectangles(0, len(numbers), _RUN):
        runs = numbers[first * _RUN :][: (last - first) * length]
        runs = runs.reshape(last - first, length, -1).swapaxes(1, 2)
        yield Stored(at_rows(runs, rows), *scaling)


def at_rows(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of the second axis: a view where the rows are evenly spaced."""
    step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    if step > 0 and (rows[1:] - rows[:-1] == step).all():
        return x[:, int(rows[0]) : int(rows[-1]) + 1 : step]
    return x[:, rows]


def mapped_bytes(path: Path, offset: int, size: int) -> np.ndarray:
    """Each call maps anew, so that what was read does not stay resident."""
    spare = offset % mmap.ALLOCATIONGRANULARITY
    try:
        with open(path, "rb", buffering=0) as file:
            mapped = mmap.mmap(
                file.fileno(), spare + size, access=mmap.ACCESS_READ, offset=offset - spare
            )
    except ValueError as error:
        raise OSError(f"Cannot read {path}: it seems truncated or damaged.") from error
    return np.frombuffer(mapped, np.uint8, size, spare)
