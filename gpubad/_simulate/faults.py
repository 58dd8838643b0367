"""Plants faults in a recording, from mild (severity 0) to gross (severity 1)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpubad._simulate.healthy import pink, shaped_noise


@dataclass
class Site:
    """The channel to spoil. `size` is its SD within a usual second."""

    x: np.ndarray
    sfreq: float
    size: float
    severity: float
    rng: np.random.Generator
    #: The room's mains frequency, and what loose electrodes pick up there together.
    mains_hz: float
    pickup_seed: int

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


def _hum(site: Site, phase: float) -> np.ndarray:
    return np.sin(2 * np.pi * (site.mains_hz * np.arange(len(site.x)) / site.sfreq + phase))


def _unplugged(site: Site) -> np.ndarray:
    """An open input: the amplifier's own noise, and hum."""
    noise = site.noise(np.ones_like) * site.between(0.3, 2)
    hum = _hum(site, 0.0) * site.between(0.5, 5) * site.rng.uniform(0.7, 1.3)
    return np.asarray(site.x.mean() + (noise + hum) * site.size)


def _floating(site: Site) -> np.ndarray:
    """Off the scalp: a slow pickup that the whole group shares, and the input's own noise."""
    shared = np.random.default_rng(site.pickup_seed)
    pickup = shaped_noise(shared, 1, len(site.x), site.sfreq, lambda f: (f > 0) / (0.5 + f))[0]
    own = pickup * site.between(1, 5) * site.rng.uniform(0.8, 1.2) + 0.2 * site.noise(np.ones_like)
    return np.asarray(site.x.mean() + own * site.size)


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
    count = max(3, round(lost / (site.rng.uniform(0.5, 3) * site.sfreq)))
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
    "mains": lambda s: s.x + _hum(s, s.rng.random()) * s.size * s.between(1.5, 15),
    "drift": _drift,
    "pops": _pops,
    "dropouts": _dropouts,
    "clipped": _clipped,
    "disconnected": lambda s: s.x.mean() + s.noise(pink) * s.size * s.between(1, 2.5),
    "inverted": lambda s: s.scaled(-1.0),
    "unplugged": _unplugged,
    "floating": _floating,
}
PAIRED = ("swapped", "bridged")
KINDS = (*_ALONE, *PAIRED)
CAP_FAULTS = ("shuffled", "exchanged", "loose_reference")


def usual_size(x: np.ndarray, sfreq: float) -> float:
    second = min(len(x), int(sfreq))
    return float(np.median(x[: len(x) // second * second].reshape(-1, second).std(axis=1)))


def plant(
    data: np.ndarray,
    sfreq: float,
    kind: str,
    channels: Sequence[int],
    severity: float,
    rng: np.random.Generator,
) -> None:
    """Give `channels` one fault together, in place. `data` may be a view of part of the time."""
    mains_hz = float(rng.choice([50.0, 60.0])) if kind in ("mains", "unplugged") else 0.0
    room = mains_hz, int(rng.integers(2**32)) if kind == "floating" else 0
    size = float(np.median([usual_size(data[channel], sfreq) for channel in channels]))
    for channel in channels:
        data[channel] = _ALONE[kind](Site(data[channel].copy(), sfreq, size, severity, rng, *room))


def plant_pair(
    data: np.ndarray,
    sfreq: float,
    kind: str,
    channel: int,
    severity: float,
    rng: np.random.Generator,
    distance: np.ndarray,
) -> int:
    """Swap or bridge `channel` in place, and return its partner.

    `distance` holds each channel's distance from `channel`, NaN where it may not be a partner.
    """
    partners = np.argsort(distance)[: np.isfinite(distance).sum()]
    if kind == "swapped":
        partner = int(partners[int((0.4 + 0.6 * severity) * (len(partners) - 1))])
        data[[channel, partner]] = data[[partner, channel]]
        return partner
    partner = int(partners[0])
    gap = usual_size(data[channel] - data[partner], sfreq) * 0.1 ** (1 + severity)
    noise = shaped_noise(rng, 1, data.shape[1], sfreq, np.ones_like)[0]
    data[channel] = data[partner] + noise * gap
    return partner


def spoil_cap(
    data: np.ndarray,
    sfreq: float,
    kind: str,
    severity: float,
    rng: np.random.Generator,
    directions: np.ndarray,
) -> None:
    """One of `CAP_FAULTS`, in place."""
    if kind == "loose_reference":
        size = np.median([usual_size(x, sfreq) for x in data]) * 3 * 5**severity
        data += shaped_noise(rng, 1, data.shape[1], sfreq, lambda f: pink(f) + 0.2) * size
        return
    # A real cap is wired row by row, from the front and from the left.
    rows = np.argsort(np.argsort(directions[:, 1])) // max(1, round(len(data) ** 0.5))
    wired = np.lexsort((directions[:, 0], -rows))
    moved = np.roll(wired, len(data) // 2)
    data[wired] = data[rng.permutation(wired) if kind == "shuffled" else moved]
