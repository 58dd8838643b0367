"""Ways for an electrode, lead, amplifier or converter to fail that have no name in `auto`.

Both sets may be looked at while working on the detector, and `held_out.py` has those that may not.
The peers have been run on `UNSEEN`.
"""

from collections.abc import Callable

import numpy as np
import scipy.signal

from gpubad._simulate.faults import Site
from gpubad._simulate.healthy import pink

Fault = Callable[[Site], np.ndarray]


def _times(site: Site) -> np.ndarray:
    return np.arange(len(site.x)) / site.sfreq


def adding(wave: Fault, mild: float = 1.5, gross: float = 5) -> Fault:
    """The wave's SD is this many times the EEG's."""

    def fault(site: Site) -> np.ndarray:
        own = wave(site)
        return np.asarray(site.x + own / own.std() * site.size * site.between(mild, gross))

    return fault


def bending(change: Callable[[Site, np.ndarray], np.ndarray]) -> Fault:
    """`change` gets the signal as an AC-coupled amplifier passes it on, in units of its size."""

    def fault(site: Site) -> np.ndarray:
        passed = _filtered(site, site.x - site.x[0], 1, 0.3, "highpass")
        return np.asarray(site.x.mean() + change(site, passed / site.size) * site.size)

    return fault


def _filtered(site: Site, x: np.ndarray, order: int, hertz: float, kind: str) -> np.ndarray:
    sections = scipy.signal.butter(order, hertz, kind, fs=site.sfreq, output="sos")
    return np.asarray(scipy.signal.sosfilt(sections, x))


def seconds_since(site: Site, shortest: float, longest: float) -> np.ndarray:
    """The seconds since the last of a regular series of events."""
    return _times(site) % site.rng.uniform(shortest, longest)


def switching(site: Site, per_second: float) -> np.ndarray:
    """Plus or minus one, changing at random."""
    return np.asarray((-1.0) ** np.cumsum(site.rng.random(len(site.x)) < per_second / site.sfreq))


def tone(site: Site, low: float, high: float) -> np.ndarray:
    return np.sin(2 * np.pi * (site.rng.uniform(low, high) * _times(site) + site.rng.random()))


def _pulse(site: Site) -> np.ndarray:
    since = seconds_since(site, 0.7, 1.1)
    return np.asarray(since * np.exp(-since / 0.15))


def _drip(site: Site) -> np.ndarray:
    since = seconds_since(site, 0.7, 2.0)
    return np.asarray(np.exp(-since / 0.06) * np.sin(2 * np.pi * 14 * since))


def _bit_errors(site: Site) -> np.ndarray:
    hit = site.rng.random(len(site.x)) < 1.5 / site.sfreq
    return np.asarray(hit * site.rng.choice([-1, -0.5, 0.5, 1], len(hit)))


def _heartbeat(site: Site) -> np.ndarray:
    since = seconds_since(site, 0.7, 1.1)
    waves = ((1, 0.2, 0.012), (-0.3, 0.235, 0.015), (0.25, 0.45, 0.05))
    return np.sum([h * np.exp(-(((since - at) / wide) ** 2) / 2) for h, at, wide in waves], axis=0)


def _sweep(site: Site) -> np.ndarray:
    hertz = 22 + 18 * tone(site, 0.03, 0.1)
    return np.sin(2 * np.pi * np.cumsum(hertz) / site.sfreq)


def _coarse(site: Site, x: np.ndarray) -> np.ndarray:
    step = site.between(3, 5)
    return np.asarray((np.floor(x / step) + 0.5) * step)


def _overflowing(site: Site, x: np.ndarray) -> np.ndarray:
    rail = site.between(1.8, 0.8)
    return np.asarray((x + rail) % (2 * rail) - rail)


def _held(site: Site, x: np.ndarray) -> np.ndarray:
    step = round(site.sfreq / site.between(10, 4))
    return x[np.arange(len(x)) // step * step]


def _slewing(site: Site, x: np.ndarray) -> np.ndarray:
    most, out = site.between(6, 2) / site.sfreq, x.tolist()
    for at in range(1, len(out)):
        out[at] = min(max(out[at], out[at - 1] - most), out[at - 1] + most)
    return np.array(out)


FOR_TUNING: dict[str, Fault] = {
    "swaying lead": adding(lambda s: s.noise(lambda f: (f > 1.5) * (f < 3) * 1.0)),
    "on an artery": adding(_pulse),
    "whistling supply": adding(lambda s: tone(s, 15, 44)),
    "popcorn noise": adding(lambda s: switching(s, 3)),
    "bit errors": adding(_bit_errors),
    "lead on the chest": adding(lambda s: tone(s, 0.2, 0.4), 4, 12),
    "infusion drip": adding(_drip),
    "muffled": bending(lambda s, x: _filtered(s, x, 2, s.between(6, 2), "lowpass")),
    "delayed": bending(lambda s, x: np.roll(x, round(s.between(0.03, 0.3) * s.sfreq))),
    "few bits": bending(_coarse),
    "rectified": bending(lambda s, x: np.abs(x)),
    "wobbling gain": bending(lambda s, x: x * (1 + s.between(1.5, 4) * tone(s, 0.2, 1))),
    "dead zone": bending(lambda s, x: x - np.clip(x, -s.between(1, 2), s.between(1, 2))),
    "echoing buffer": bending(lambda s, x: x + s.between(1.5, 3) * np.roll(x, len(x) // 7)),
}
UNSEEN: dict[str, Fault] = {
    "heartbeat": adding(_heartbeat),
    "charging input": adding(lambda s: seconds_since(s, 0.5, 3), 2, 8),
    "trigger crosstalk": adding(lambda s: 1.0 * (seconds_since(s, 0.5, 1.5) < 0.1)),
    "radio packets": adding(lambda s: tone(s, 30, 45) * (seconds_since(s, 0.2, 0.5) < 0.05)),
    "trembling lead": adding(lambda s: tone(s, 4, 9) * (1 + 0.5 * tone(s, 0.05, 0.2))),
    "corroded": adding(lambda s: s.noise(pink)),
    "sweeping whistle": adding(_sweep),
    "cracked capacitor": bending(lambda s, x: _filtered(s, x, 2, s.between(8, 20), "highpass")),
    "one rail lost": bending(lambda s, x: np.maximum(x, s.between(1, 2) - 1)),
    "overflowing": bending(_overflowing),
    "slow converter": bending(_held),
    "slew limited": bending(_slewing),
    "stale buffer": bending(
        lambda s, x: np.resize(x[: round(s.between(4, 0.5) * s.sfreq)], len(x))
    ),
    "chopper out of step": bending(lambda s, x: x * switching(s, s.between(0.5, 5))),
}
