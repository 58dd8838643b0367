"""Lines whose size and phase wander, such as the mains and its harmonics, on the host.

In each window, a line is a sine whose complex amplitude is a low polynomial of time. The fit is by
least squares, so it needs no samples beyond the window, and holds up to the ends of a recording.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpubad._numerics.windows import Windows

# Each degree of the polynomial needs this many seconds. Two follow a line that is 0.3 Hz off.
_SECONDS_A_DEGREE, _HIGHEST_DEGREE = 0.4, 2
# At the Nyquist frequency a line has no sine, and beside it hardly any.
_DEGENERATE = 1e-4


@lru_cache(maxsize=8)
def _bell(length: int) -> np.ndarray:
    return np.hanning(length + 2)[1:-1]


def line_basis(length: int, sfreq: float, frequencies: Sequence[float]) -> np.ndarray:
    """(terms, samples)"""
    degree = min(int(length / sfreq / _SECONDS_A_DEGREE), _HIGHEST_DEGREE)
    powers = np.vander(np.linspace(-1, 1, length), degree + 1).T
    phases = 2 * np.pi * np.outer(frequencies, np.arange(length) / sfreq)
    waves = np.vstack([np.cos(phases), np.sin(phases)])
    return np.asarray((waves[:, None] * powers).reshape(-1, length))


def line_fitter(basis: np.ndarray) -> np.ndarray:
    """(samples, terms): turns windows into the sizes of the terms, whatever their drift."""
    root = _bell(basis.shape[1]) ** 0.5
    drift = np.vander(np.linspace(-1, 1, len(root)), _HIGHEST_DEGREE + 1).T
    inverse = np.linalg.pinv(np.vstack([basis, drift]) * root, rcond=_DEGENERATE)
    return np.asarray(root[:, None] * inverse[:, : len(basis)])


@dataclass(frozen=True, eq=False)
class Lines:
    #: The fundamental, in Hz.
    frequency: float
    windows: Windows
    basis: np.ndarray
    #: (windows, terms)
    sizes: np.ndarray

    def wave(self, first: int, last: int) -> np.ndarray:
        """Windows fade into each other. It is zero where there is none."""
        starts, length = self.windows.starts, self.windows.length
        some = slice(*np.searchsorted(starts, [first - length + 1, last]))
        offsets, count = starts[some] - first + length, last - first
        waves = self.sizes[some] @ self.basis
        waves *= _bell(length)
        # With room for a window on each side.
        summed, weight = np.zeros((2, count + 2 * length))
        for run in np.split(np.arange(len(offsets)), _uneven(offsets, length)):
            for every_other in (run[::2], run[1::2]):
                if len(every_other):
                    at = offsets[every_other[0]]
                    part = slice(at, at + len(every_other) * length)
                    summed[part] += waves[every_other].ravel()
                    weight[part].reshape(-1, length)[:] += _bell(length)
        inside = slice(length, length + count)
        return np.asarray(summed[inside] / np.maximum(weight[inside], 1e-300))


def _uneven(starts: np.ndarray, length: int) -> np.ndarray:
    """The windows that do not begin halfway through the one before."""
    return np.flatnonzero(2 * np.diff(starts) != length) + 1
