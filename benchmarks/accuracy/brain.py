"""Focal activity, with the field that a patch of cortex makes in MNE's four-layer sphere."""

from collections.abc import Callable, Container
from functools import cache

import mne
import numpy as np

from gpubad._simulate.faults import usual_size
from gpubad._simulate.healthy import shaped_noise
from gpubad._spatial.geometry import fit_origin

_RADIUS = 0.09
_PATCH_DIPOLES = 12
Course = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def train(
    t: np.ndarray, rng: np.random.Generator, gaps: tuple[float, float], shape: Callable
) -> np.ndarray:
    onsets = np.cumsum(rng.uniform(*gaps, int(t[-1] / gaps[0])))
    return np.sum([shape(t - at) for at in onsets[onsets < t[-1]]], axis=0)


def bump(t: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-((t / width) ** 2) / 2)


def _spike_and_wave(t: np.ndarray) -> np.ndarray:
    return -bump(t, 0.012) + 0.35 * bump(t - 0.04, 0.02) - 0.4 * bump(t - 0.18, 0.07)


def rhythm(t: np.ndarray, rng: np.random.Generator, low: float, high: float) -> np.ndarray:
    """With peaks of about 1."""
    return shaped_noise(rng, 1, len(t), 1 / t[1], lambda f: (f > low) * (f < high) * 1.0)[0] / 2


def _during(t: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """How far a seizure has gone, from 0 to 1, and its size."""
    length = rng.uniform(0.2, 0.5) * t[-1]
    gone = (t - rng.uniform(0, t[-1] - length)) / length
    return np.clip(gone, 0, 1), np.clip(5 * gone, 0, 1) * (gone < 1)


def _seizure(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    gone, size = _during(t, rng)
    phase = 2 * np.pi * np.cumsum(rng.uniform(6, 9) * (1 - 0.6 * gone)) * t[1]
    return np.asarray(size * (np.sin(phase) + 0.3 * np.sin(2 * phase)))


def _fast_seizure(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    gone, size = _during(t, rng)
    return np.asarray(size * np.sin(2 * np.pi * np.cumsum(28 - 16 * gone) * t[1]))


def _sleep(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    def complex_and_spindle(s: np.ndarray) -> np.ndarray:
        spindle = 0.35 * bump(s - 1.3, 0.3) * np.sin(2 * np.pi * 13 * s)
        return -bump(s, 0.1) + 0.6 * bump(s - 0.4, 0.18) + spindle

    return train(t, rng, (3, 8), complex_and_spindle)


def _mu(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    phase = 2 * np.pi * rng.uniform(9, 11.5) * t
    return np.clip(0.6 + rhythm(t, rng, 0, 0.3), 0, 1) * (np.sin(phase) + np.cos(2 * phase) / 4)


#: Each kind's course, and its least and largest peak on the scalp in units of the EEG's SD.
KINDS: dict[str, tuple[Course, float, float]] = {
    "spikes": (lambda t, rng: train(t, rng, (1, 5), _spike_and_wave), 5, 15),
    "periodic discharges": (lambda t, rng: train(t, rng, (0.8, 1.1), _spike_and_wave), 4, 12),
    "seizure": (_seizure, 3, 10),
    "fast seizure": (_fast_seizure, 1.5, 4),
    "slowing": (lambda t, rng: rhythm(t, rng, 1, 4), 3, 8),
    "sleep waves": (_sleep, 5, 15),
    "mu": (_mu, 2, 5),
}


@cache
def _head() -> mne.bem.ConductorModel:
    return mne.make_sphere_model((0, 0, 0), _RADIUS)


def field(positions: np.ndarray, under: int, rng: np.random.Generator) -> np.ndarray:
    """Of a patch of about 6 cm² near an electrode, on a crown or down a sulcus. Its peak is 1."""
    directions = positions - fit_origin(positions)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    info = mne.create_info(len(positions), 100, "eeg")
    sites = dict(zip(info.ch_names, directions * _RADIUS, strict=True))
    info.set_montage(mne.channels.make_dig_montage(sites, coord_frame="head"))
    outward = directions[under] + rng.normal(0, 0.08, 3) + rng.normal(0, 0.1, (_PATCH_DIPOLES, 3))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    ways = outward + rng.normal(0, rng.uniform(0, 1), 3)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    ones, places = np.ones(_PATCH_DIPOLES), outward * _RADIUS * rng.uniform(0.65, 0.85)
    forward, _ = mne.make_forward_dipole(mne.Dipole(ones, places, ones, ways, ones), _head(), info)
    potential = forward["sol"]["data"].sum(axis=1)
    return np.asarray(potential / potential[np.argmax(np.abs(potential))])


def added_to(
    raw: mne.io.BaseRaw, kind: str, rng: np.random.Generator, avoid: Container[int] = ()
) -> tuple[mne.io.BaseRaw, int]:
    """A copy that has this activity, and the channel on which it is largest."""
    positions = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    size = np.median([usual_size(x, raw.info["sfreq"]) for x in raw.get_data()])
    (course, least, most), focus = KINDS[kind], None
    while focus is None or focus in avoid:
        spread = field(positions, int(rng.integers(len(positions))), rng)
        focus = int(np.argmax(spread))
    wave = course(raw.times, rng) * size * least * (most / least) ** rng.random()
    return mne.io.RawArray(raw.get_data() + spread[:, None] * wave, raw.info), focus
