"""More ways to fail, beside those of `strange.py`. They may be looked at while tuning."""

import numpy as np
import scipy.signal

from benchmarks.accuracy.strange import Fault, adding, bending, seconds_since, switching, tone
from gpubad._simulate.faults import Site


def _footsteps(site: Site) -> np.ndarray:
    since = seconds_since(site, 0.45, 0.7)
    return np.asarray(np.exp(-since / 0.1) * np.sin(2 * np.pi * site.rng.uniform(5, 25) * since))


def _crackle(site: Site) -> np.ndarray:
    bursts = site.noise(lambda f: (f < 2) * 1.0) > 0.8
    return np.asarray(np.clip(site.rng.standard_t(2, len(site.x)), -30, 30) * bursts)


def _staircase(site: Site) -> np.ndarray:
    steps = site.rng.normal(size=len(site.x)) * (site.rng.random(len(site.x)) < 1 / site.sfreq)
    return np.asarray(scipy.signal.lfilter([1], [1, 0.5 / site.sfreq - 1], steps))


def _motor(site: Site) -> np.ndarray:
    phase = 2 * np.pi * np.cumsum(site.rng.uniform(3, 12) + tone(site, 0.05, 0.2)) / site.sfreq
    return np.asarray(scipy.signal.sawtooth(phase))


def _bouncing(site: Site, x: np.ndarray) -> np.ndarray:
    touches = switching(site, site.between(3, 12)) > 0
    return np.asarray(x[np.maximum.accumulate(np.arange(len(x)) * touches)] + ~touches * 1.5)


def _ringing(site: Site, x: np.ndarray) -> np.ndarray:
    peak = scipy.signal.iirpeak(site.rng.uniform(15, 35), 6, site.sfreq)
    ringing = scipy.signal.lfilter(*peak, x)
    return np.asarray(x + ringing / ringing.std() * site.between(1.5, 4))


def _backwards(site: Site, x: np.ndarray) -> np.ndarray:
    block, at = round(site.between(0.2, 1) * site.sfreq), np.arange(len(x))
    return x[np.minimum(at // block * block + block - 1 - at % block, len(x) - 1)]


def _slipping(site: Site, x: np.ndarray) -> np.ndarray:
    at = np.arange(len(x))
    return np.interp(at * (1 - site.between(0.005, 0.05)), at, x)


def _stuck_bit(site: Site, x: np.ndarray) -> np.ndarray:
    bit = 1 << round(site.between(7, 9))
    return np.asarray((np.round(x * 48).astype(int) | bit) / 48)


def _expanded(site: Site, x: np.ndarray) -> np.ndarray:
    return np.asarray(np.sign(x) * np.minimum(np.abs(x), 6) ** site.between(2, 3))


FAULTS: dict[str, Fault] = {
    "footsteps on the cable": adding(_footsteps, 1.2, 5),
    "phone nearby": adding(lambda s: 1.0 * (seconds_since(s, 0.11, 0.13) < 0.02), 1.2, 5),
    "crackling gel": adding(_crackle, 1.2, 5),
    "galvanic steps": adding(_staircase, 3, 12),
    "two beating tones": adding(lambda s: tone(s, 9, 10) + tone(s, 10, 11), 1.2, 5),
    "motor": adding(_motor, 1.2, 5),
    "rubbing": adding(lambda s: s.noise(lambda f: f < 12) * (tone(s, 0.2, 0.5) > 0), 1.2, 5),
    "bouncing contact": bending(_bouncing),
    "ringing filter": bending(_ringing),
    "blocks stored backwards": bending(_backwards),
    "slipping clock": bending(_slipping),
    "stuck bit": bending(_stuck_bit),
    "wrong companding": bending(_expanded),
    "every second sample negated": bending(lambda s, x: x * (-1) ** np.arange(len(x))),
    "differences stored": bending(lambda s, x: np.gradient(x) * s.between(1, 4)),
    "square-law input": bending(lambda s, x: x / 3 + np.minimum(x**2, 25) * s.between(0.6, 1.5)),
}
