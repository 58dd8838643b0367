"""Plants one electrode fault in a recording, from mild (severity 0) to gross (severity 1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Site:
    """The channel to spoil. `size` is its SD within a usual second."""

    x: np.ndarray
    sfreq: float
    size: float
    severity: float
    rng: np.random.Generator

    def between(self, mild: float, gross: float) -> float:
        return float(mild * (gross / mild) ** self.severity)

    def scaled(self, gain: float) -> np.ndarray:
        return np.asarray(self.x.mean() + (self.x - self.x.mean()) * gain)

    def noise(self, spectrum: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return shaped_noise(self.rng, 1, len(self.x), self.sfreq, spectrum)[0]

    def onsets(self, count: int, length: int) -> np.ndarray:
        """One event at a random place in each of `count` equal parts of the recording."""
        part = len(self.x) // count
        return np.arange(count) * part + self.rng.integers(0, max(1, part - length), count)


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


def _mains(site: Site) -> np.ndarray:
    frequency = site.rng.choice([50.0, 60.0])
    phase = 2 * np.pi * (frequency * np.arange(len(site.x)) / site.sfreq + site.rng.random())
    return np.asarray(site.x + np.sin(phase) * site.size * site.between(1.5, 15))


def _drift(site: Site) -> np.ndarray:
    wander = site.noise(lambda f: (f > 0) / (1 + (f / 0.15) ** 4))
    return np.asarray(site.x + wander * site.size * site.between(4, 30))


def _pops(site: Site) -> np.ndarray:
    x = site.x.copy()
    decay = np.exp(-np.arange(int(1.5 * site.sfreq)) / (site.rng.uniform(0.05, 0.3) * site.sfreq))
    count = max(3, round(len(x) / site.sfreq * site.between(0.1, 0.4)))
    for onset in site.onsets(count, 1):
        height = site.rng.choice([-1, 1]) * site.rng.uniform(0.7, 1.3) * site.between(6, 30)
        x[onset : onset + len(decay)] += decay[: len(x) - onset] * height * site.size
    return x


def _dropouts(site: Site) -> np.ndarray:
    x = site.x.copy()
    lost = len(x) * site.between(0.05, 0.4)
    count = max(1, round(lost / (site.rng.uniform(0.5, 3) * site.sfreq)))
    for onset in site.onsets(count, int(lost / count)):
        x[onset : onset + int(lost / count)] = x[onset]
    return x


def _clipped(site: Site) -> np.ndarray:
    tail = site.between(0.025, 0.25)
    return np.asarray(np.clip(site.x, *np.quantile(site.x, [tail, 1 - tail])))


_ALONE: dict[str, Callable[[Site], np.ndarray]] = {
    "flat": lambda s: np.full_like(s.x, s.x[0]),
    "dead": lambda s: s.x.mean() + s.noise(np.ones_like) * s.size * s.between(0.02, 1e-4),
    "loud": lambda s: s.scaled(s.between(3, 20)),
    "weak": lambda s: s.scaled(s.between(0.3, 0.05)),
    "hiss": lambda s: s.x + s.noise(np.ones_like) * s.size * s.between(1, 6),
    "mains": _mains,
    "drift": _drift,
    "pops": _pops,
    "dropouts": _dropouts,
    "clipped": _clipped,
    "disconnected": lambda s: s.x.mean() + s.noise(pink) * s.size * s.between(1, 2.5),
    "inverted": lambda s: s.scaled(-1.0),
}
PAIRED = ("swapped", "bridged")
KINDS = (*_ALONE, *PAIRED)


def _size(x: np.ndarray, sfreq: float) -> float:
    second = min(len(x), int(sfreq))
    return float(np.median(x[: len(x) // second * second].reshape(-1, second).std(axis=1)))


def plant(
    data: np.ndarray,
    sfreq: float,
    kind: str,
    channel: int,
    severity: float,
    rng: np.random.Generator,
    distance: np.ndarray,
) -> list[int]:
    """Change `data` in place, and return the channels that were touched.

    `distance` holds each channel's distance from `channel`, NaN where it may not be a partner.
    """
    x = data[channel].copy()
    site = Site(x, sfreq, _size(x, sfreq), severity, rng)
    if kind in _ALONE:
        data[channel] = _ALONE[kind](site)
        return [channel]
    partners = np.argsort(distance)[: np.isfinite(distance).sum()]
    if kind == "swapped":
        partner = int(partners[int((0.4 + 0.6 * severity) * (len(partners) - 1))])
        data[channel], data[partner] = data[partner], x
    else:
        partner = int(partners[0])
        gap = _size(x - data[partner], sfreq)
        data[channel] = data[partner] + site.noise(np.ones_like) * gap * site.between(0.1, 0.01)
    return [channel, partner]
