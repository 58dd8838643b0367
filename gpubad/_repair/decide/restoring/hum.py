"""Finds the hum that a channel has of its own, so that it can be subtracted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpubad._common.spans import pieces, remaining_spans
from gpubad._engine.recording import Source
from gpubad._numerics.lines import Lines, line_basis, line_fitter
from gpubad._numerics.spectra import frequencies, within
from gpubad._numerics.windows import Windows
from gpubad._repair.apply.edits import Hum
from gpubad._repair.decide.excerpts import Reader, levelled, reader_of, spectra, windows_at
from gpubad.criteria._bandwidth import spread_out

# A grid strays by a tenth of a hertz, and a cheap amplifier's clock by ten times that.
_MAINS_HZ, _OFF_HZ = (50.0, 60.0), 1.0
# In this share of the windows, the line is within so many Hz of its usual place. A seizure that
# slows through 50 Hz is not.
_STEADY_SHARE, _STEADY_HZ = 0.6, 0.3
_SEEN_WINDOWS, _FEWEST_WINDOWS, _SHORTEST_SECONDS = 12, 3, 0.4
# As multiples of the power within 8 Hz.
_LINE, _HARMONIC, _AROUND_HZ = 10.0, 4.0, 8.0
# Harmonics beyond the Nyquist frequency fold back. Up to this one they are looked for, but not
# where they land under this frequency, among the EEG.
_MOST_FOLDED, _EEG_HZ = 7, 45.0
# Hum is switched on or off within so many seconds of its episode's end, from under this share.
_SWITCH_SECONDS, _OFF = 4.0, 0.25
# Over all channels, since a file's rows lie among each other.
_BLOCK_SAMPLES = 1 << 23


class Humming(NamedTuple):
    row: int
    windows: Windows
    #: In Hz, with the fundamental first.
    lines: list[float]


def humming(
    source: Source, sfreq: float, row: int, span: Sequence[int], cuts: np.ndarray
) -> Humming | None:
    """If the row has a steady line in this range of samples."""
    start, stop = span
    runs = _runs(start, stop, cuts)
    length = int(min(round(sfreq), np.diff(runs).max(initial=0))) // 2 * 2
    if length < _SHORTEST_SECONDS * sfreq or sfreq <= 2 * (min(_MAINS_HZ) + _OFF_HZ):
        return None
    windows = Windows.within(runs, length, length // 2)
    if len(windows) < _FEWEST_WINDOWS:
        return None
    read = reader_of(source, [row])
    seen = windows_at(read, windows.starts[spread_out(len(windows), _SEEN_WINDOWS)], length)
    sizes, hz = np.abs(spectra(levelled(seen[0]))), frequencies(length, sfreq)
    if (mains := _steady_line(sizes, hz)) is None:
        return None
    if start > 0 or stop < source.shape[2]:
        start, stop = _switched(read, mains / sfreq, start, stop, round(_SWITCH_SECONDS * sfreq))
    windows = Windows.within(_runs(start, stop, cuts), length, length // 2, cover=True)
    lines = _with_harmonics(mains, np.median(sizes**2, axis=0), hz, sfreq)
    return Humming(row, windows, lines) if len(windows) else None


def _runs(start: int, stop: int, cuts: np.ndarray) -> np.ndarray:
    return remaining_spans(stop, np.array([[0, start]]), cuts)


def _stands_out(power: np.ndarray, hz: np.ndarray, line: float) -> float:
    apart = np.abs(hz - line)
    return float(power[apart <= hz[1]].max() / (np.median(power[apart <= _AROUND_HZ]) or np.inf))


def _steady_line(sizes: np.ndarray, hz: np.ndarray) -> float | None:
    """`sizes` are (windows, frequencies), under a Hann taper."""
    power = np.median(sizes**2, axis=0)
    bands = [(own - max(_OFF_HZ, hz[1] / 2), own + max(_OFF_HZ, hz[1] / 2)) for own in _MAINS_HZ]
    peak = int(np.argmax(power[:-1] * within(hz[:-1], *bands)))
    if not peak or _stands_out(power, hz, hz[peak]) < _LINE:
        return None
    below, middle, above = sizes[:, peak - 1 : peak + 2].T
    # Exact for one sine under this taper.
    each = hz[peak] + hz[1] * 2 * (above - below) / np.maximum(below + 2 * middle + above, 1e-300)
    usual = float(np.median(each))
    return usual if np.mean(np.abs(each - usual) < _STEADY_HZ) >= _STEADY_SHARE else None


def _with_harmonics(mains: float, power: np.ndarray, hz: np.ndarray, sfreq: float) -> list[float]:
    lines = [mains]
    for number in range(2, max(_MOST_FOLDED, int(sfreq / 2 / mains)) + 1):
        line = abs((number * mains + sfreq / 2) % sfreq - sfreq / 2)
        is_new = line >= _EEG_HZ and np.abs(np.subtract(lines, line)).min() > hz[1]
        if is_new and _stands_out(power, hz, line) >= _HARMONIC:
            lines.append(line)
    return lines


def _switched(read: Reader, cycles: float, start: int, stop: int, reach: int) -> tuple[int, int]:
    """Detection knows the ends to a window or two. A fit across a sudden one would smear the hum
    into the good time."""

    def silence(x: np.ndarray) -> int:
        """For how many samples `x` begins without the line, which has these `cycles` a sample."""
        box = np.ones(round(4 / cycles))
        turned = np.nan_to_num(np.diff(x)) * np.exp(2j * np.pi * cycles * np.arange(len(x) - 1))
        size = np.abs(np.convolve(turned, box, "same"))
        usual = np.percentile(size, 90)
        count = int(np.argmin(np.cumsum(size - usual / 2))) + 1
        return count if count > len(box) and np.median(size[:count]) < _OFF * usual else 0

    reach = min(reach, stop - start)
    first, last = read(start, start + reach)[0], read(stop - reach, stop)[0]
    return start + silence(first), stop - silence(last[::-1])


def is_mostly_hum(source: Source, sfreq: float, found: Humming, peers: np.ndarray) -> bool:
    """Whether the lines are most of what the row has beyond the rows `peers`."""
    starts = found.windows.starts[spread_out(len(found.windows), _FEWEST_WINDOWS)]
    seen = windows_at(reader_of(source, [found.row, *peers]), starts, found.windows.length)
    power = np.mean(np.abs(spectra(levelled(seen))) ** 2, axis=1)
    hz = frequencies(found.windows.length, sfreq)
    usual = np.median(power[1:], axis=0) if len(peers) else 0.0
    beyond = np.maximum(power[0] - 2 * usual, 0.0) * (hz >= 2)
    lines = within(hz, *((line - 2 * hz[1], line + 2 * hz[1]) for line in found.lines))
    return bool(2 * beyond @ lines > beyond.sum())


def fitted(source: Source, sfreq: float, found: Sequence[Humming]) -> list[Hum]:
    """In one pass over the recording."""
    if not found:
        return []
    bases = [line_basis(own.windows.length, sfreq, own.lines) for own in found]
    fitters = [line_fitter(basis) for basis in bases]
    sizes: list[list[np.ndarray]] = [[] for _ in found]
    longest = round(sfreq)
    step = max(2 * longest, _BLOCK_SAMPLES // source.shape[1])
    for part in pieces(0, source.shape[2], step):
        each = (own.windows.starts for own in found)
        starts = [own[(own >= part.start) & (own < part.stop)] for own in each]
        due = [number for number, own in enumerate(starts) if len(own)]
        if not due:
            continue
        rows = sorted({found[number].row for number in due})
        block = reader_of(source, rows)(part.start, min(part.stop + longest, source.shape[2]))
        for number in due:
            row, windows, _ = found[number]
            frames = sliding_window_view(block[rows.index(row)], windows.length)
            with np.errstate(invalid="ignore"):
                sizes[number].append(frames[starts[number] - part.start] @ fitters[number])
    return [_hum(*own) for own in zip(found, bases, map(np.vstack, sizes), strict=True)]


def _hum(found: Humming, basis: np.ndarray, sizes: np.ndarray) -> Hum:
    starts, length = found.windows.starts, found.windows.length
    whole = np.isfinite(sizes).all(axis=1)
    lines = Lines(found.lines[0], Windows(starts[whole], length), basis, sizes[whole])
    return Hum((found.row,), int(starts[0]), int(starts[-1]) + length, lines)
