"""What a healthy participant adds to a recording: blinks, and a clenched jaw."""

import numpy as np

from gpubad._simulate.faults import usual_size
from gpubad._simulate.healthy import shaped_noise
from gpubad._spatial.geometry import fit_origin


def _near(positions: np.ndarray, place: tuple[float, float, float], width: float) -> np.ndarray:
    away = positions - fit_origin(positions)
    cosine = away @ place / np.linalg.norm(away, axis=1) / np.linalg.norm(place)
    return np.exp((cosine - 1) / width**2)[:, None]


def _size(data: np.ndarray, sfreq: float) -> float:
    return float(np.median([usual_size(x, sfreq) for x in data]))


def blinking(
    data: np.ndarray, sfreq: float, positions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """In volleys of one to six, up to twelve times the EEG."""
    onsets, at = np.zeros(data.shape[1]), rng.uniform(1, 4)
    while at * sfreq < len(onsets):
        onsets[int(at * sfreq)] = rng.uniform(5, 12)
        at += rng.uniform(0.4, 1) if rng.random() < 0.65 else rng.uniform(2, 6)
    course = np.convolve(onsets, np.hanning(int(0.35 * sfreq)))[: len(onsets)]
    return data + _near(positions, (0, 1, -0.15), 0.5) * course * _size(data, sfreq)


def clenching(
    data: np.ndarray, sfreq: float, positions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For 1 to 6 s, about five times a minute, up to eight times the EEG over each temple. Half of
    the power is each electrode's own, since motor units lie right under it."""

    def muscle(rows: int) -> np.ndarray:
        def spectrum(f: np.ndarray) -> np.ndarray:
            return f**2 / (30**2 + f**2) / (1 + (f / 120) ** 2)

        return shaped_noise(rng, rows, data.shape[1], sfreq, spectrum)

    effort, at = np.zeros(data.shape[1]), rng.uniform(5, 10)
    while at * sfreq < len(effort):
        length = rng.uniform(1, 6)
        effort[int(at * sfreq) : int((at + length) * sfreq)] = rng.uniform(2, 8)
        at += length + rng.uniform(4, 12)
    sides = [
        _near(positions, (side, 0.2, -0.2), 0.5)
        * rng.uniform(0.6, 1)
        * (muscle(1) + muscle(len(data)))
        for side in (-1, 1)
    ]
    return data + sum(sides) * effort * _size(data, sfreq) / 2**0.5
