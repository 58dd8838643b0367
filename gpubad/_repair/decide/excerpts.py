"""Short stretches of a recording, on the host."""

from collections.abc import Callable, Sequence

import numpy as np

from gpubad._backend import to_numpy
from gpubad._common.spans import merge_spans
from gpubad._engine.recording import Source
from gpubad._numerics.spectra import taper

#: Gives (channels, samples) from a first sample up to a last.
Reader = Callable[[int, int], np.ndarray]


def reader_of(source: Source, rows: Sequence[int] | np.ndarray) -> Reader:
    def read(start: int, stop: int) -> np.ndarray:
        return to_numpy(source.read(np.asarray(rows), start, stop)[0, ...]).astype(float)

    return read


def excerpts(read: Reader, spans: Sequence[Sequence[int]] | np.ndarray) -> list[np.ndarray]:
    """For each range of samples. Those that touch are read as one."""
    joined = merge_spans(np.array(spans))
    blocks = [read(start, stop) for start, stop in joined.tolist()]
    found = []
    for start, stop in spans:
        number = np.searchsorted(joined[:, 0], start, "right") - 1
        found.append(blocks[number][:, start - joined[number, 0] : stop - joined[number, 0]])
    return found


def windows_at(read: Reader, starts: np.ndarray, length: int) -> np.ndarray:
    """(channels, windows, samples)"""
    return np.stack(excerpts(read, starts[:, None] + np.array([0, length])), axis=1)


def levelled(windows: np.ndarray) -> np.ndarray:
    """Without their means. One that lacks a sample is zero."""
    whole = np.where(np.isfinite(windows).all(axis=-1, keepdims=True), windows, 0.0)
    return np.asarray(whole - whole.mean(axis=-1, keepdims=True))


def spectra(windows: np.ndarray) -> np.ndarray:
    return np.fft.rfft(windows * taper("hann", windows.shape[-1]))
