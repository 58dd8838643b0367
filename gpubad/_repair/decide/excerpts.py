"""Short stretches of a recording, on the host."""

from collections.abc import Callable, Sequence

import numpy as np

from gpubad._backend import to_numpy
from gpubad._backend.threads import ordered_map
from gpubad._engine.recording import Source
from gpubad._numerics.spectra import taper

#: Gives (channels, samples) from a first sample up to a last.
Reader = Callable[[int, int], np.ndarray]
# In samples: a gap that takes no longer to read than a call takes, and a bound on the memory.
_SHORT_GAP, _LONGEST_READ = 1 << 12, 1 << 15
_LONGEST_LAZY_READ, _READS_AHEAD = 1 << 17, 3


def reader_of(source: Source, rows: Sequence[int] | np.ndarray) -> Reader:
    def read(start: int, stop: int) -> np.ndarray:
        return to_numpy(source.read(np.asarray(rows), start, stop)[0, ...]).astype(float)

    return read


def excerpts(
    read: Reader,
    spans: Sequence[Sequence[int]] | np.ndarray,
    *,
    dense: bool = False,
    lazy: bool = False,
) -> list[np.ndarray]:
    """For each range of samples. Those that touch are read as one, up to a length; if they may lie
    `dense`, so are those with short gaps. A `lazy` reader takes little memory, and may be
    called by several threads."""
    longest, most = (_LONGEST_LAZY_READ, _READS_AHEAD) if lazy else (_LONGEST_READ, 0)
    spans = np.reshape(spans, (-1, 2))
    order = np.argsort(spans[:, 0], kind="stable")
    starts, stops = spans[order].T
    is_apart = starts[1:] > np.maximum.accumulate(stops)[:-1] + dense * _SHORT_GAP
    groups = np.split(order, np.flatnonzero(is_apart | (np.diff(starts // longest) > 0)) + 1)

    def read_group(numbers: np.ndarray) -> list[np.ndarray]:
        own = spans[numbers]
        first = int(own[0, 0])
        block = read(first, int(own.max()))
        return [block[:, a:b] for a, b in (own - first).tolist()]

    each = ordered_map(read_group, groups if len(spans) else [], most)
    found = [own for group in each for own in group]
    return [found[place] for place in np.argsort(order)]


def windows_at(read: Reader, starts: np.ndarray, length: int) -> np.ndarray:
    """(channels, windows, samples)"""
    return np.stack(excerpts(read, starts[:, None] + np.array([0, length])), axis=1)


def levelled(windows: np.ndarray) -> np.ndarray:
    """Without their means. One that lacks a sample is zero."""
    whole = np.where(np.isfinite(windows).all(axis=-1, keepdims=True), windows, 0.0)
    return np.asarray(whole - whole.mean(axis=-1, keepdims=True))


def spectra(windows: np.ndarray) -> np.ndarray:
    return np.fft.rfft(windows * taper("hann", windows.shape[-1]))
