"""The EEG of a healthy head, and the noise that it is made of."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def shaped_noise(
    rng: np.random.Generator,
    rows: int,
    n: int,
    sfreq: float,
    amplitude: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Gaussian rows of unit SD whose amplitude spectrum is `amplitude(frequencies)`."""
    spectrum = np.fft.rfft(rng.standard_normal((rows, n))) * amplitude(
        np.fft.rfftfreq(n, 1 / sfreq)
    )
    noise = np.fft.irfft(spectrum, n)
    return np.asarray(noise / (noise.std(axis=1, keepdims=True) + 1e-300))


def pink(freqs: np.ndarray) -> np.ndarray:
    return np.asarray((freqs > 0) / (1 + freqs**2) ** 0.4)


def even_cap(count: int, lowest: float = -0.15) -> np.ndarray:
    """Evenly spread unit vectors from the vertex to just under the equator."""
    step = np.arange(count)
    z = 1 - (step + 0.5) / count * (1 - lowest)
    angle = step * np.pi * (3 - np.sqrt(5))
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )


def _patch(directions: np.ndarray, centre: Sequence[float], width: float) -> np.ndarray:
    """A smooth bump on the scalp, as a column."""
    cosine = directions @ (np.array(centre) / np.linalg.norm(centre))
    return np.asarray(np.exp((cosine - 1) / width**2)[:, None])


def healthy_eeg(
    rng: np.random.Generator, directions: np.ndarray, sfreq: float, n: int
) -> np.ndarray:
    def noise(rows: int, amplitude: Any) -> np.ndarray:
        return shaped_noise(rng, rows, n, sfreq, amplitude)

    def swell(rows: int) -> np.ndarray:
        return noise(rows, lambda f: (f > 0) / (1 + (f / 0.3) ** 4))

    # Cortical patches of several widths, blurred by the skull, against a distant reference.
    centres = even_cap(96, lowest=-0.5)
    widths = rng.uniform(0.3, 0.9, len(centres))
    fields = np.hstack([_patch(directions, c, w) * w for c, w in zip(centres, widths, strict=True)])
    fields *= 14 / np.sqrt(np.mean(np.sum(fields**2, axis=1)))
    maps, courses = [fields], [noise(len(centres), pink)]

    for side in (-1, 1):
        maps.append(12 * _patch(directions, (0.4 * side, -1, 0.3), 0.55))
        courses.append(noise(1, lambda f: np.exp(-((f - 10) ** 2))) * np.exp(0.3 * swell(1)))
        maps.append(5 * _patch(directions, (side, 0.1, -0.1), 0.3))
        muscle = noise(1, lambda f: f**2 / (900 + f**2) / (1 + (f / 120) ** 2))
        courses.append(muscle * np.exp(0.6 * swell(1)))

    blinks = np.zeros(n)
    onsets = np.cumsum(rng.uniform(1.5, 6.5, int(n / sfreq) + 1) * sfreq).astype(int)
    blinks[onsets[onsets < n]] = 1.0
    maps.append(170 * _patch(directions, (0, 1, -0.15), 0.5))
    courses.append(np.convolve(blinks, np.hanning(int(0.35 * sfreq) + 3))[None, :n])

    maps.append(rng.uniform(0.6, 1.4, (len(directions), 1)))
    courses.append(np.sin(2 * np.pi * 50 * np.arange(n) / sfreq)[None] * (sfreq > 100))

    data = np.hstack(maps) @ np.vstack(courses)
    for row in data:  # a row at a time, to need no second array of this size
        own = noise(1, lambda f: pink(f) + 0.02)[0] * rng.uniform(1.2, 2.2)
        row[:] = (row * rng.uniform(0.95, 1.05) + own) * 1e-6
    return np.asarray(data)
