"""More ways to fail, beside those of `strange.py`. They may be looked at while tuning."""

import numpy as np
import scipy.signal

from benchmarks.accuracy.brain import bump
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


def blocks(site: Site, shortest: float, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's block, and its place in it."""
    length = round(site.rng.uniform(shortest, longest) * site.sfreq)
    return np.divmod(np.arange(len(site.x)), length)


def _ventilator(site: Site) -> np.ndarray:
    since = seconds_since(site, 2.5, 4)
    return np.asarray(bump(since - 0.8, 0.3) * (1 + tone(site, 6, 14)))


def _bubbles(site: Site) -> np.ndarray:
    t = np.arange(round(0.3 * site.sfreq)) / site.sfreq
    bursts = site.rng.exponential(size=len(site.x)) * (site.rng.random(len(site.x)) < 3 * t[1])
    return np.convolve(bursts, np.exp(-t / 0.08) * np.sin(2 * np.pi * (4 + 60 * t) * t), "same")


def _hopping(site: Site) -> np.ndarray:
    block, _ = blocks(site, 0.3, 1.5)
    return np.sin(2 * np.pi * np.cumsum(site.rng.uniform(4, 40, len(block))[block]) / site.sfreq)


def _zeroed_again(site: Site) -> np.ndarray:
    walk, (_, place) = np.cumsum(site.rng.normal(size=len(site.x))), blocks(site, 1, 4)
    return np.asarray(walk - walk[np.arange(len(walk)) - place])


def _speech(site: Site) -> np.ndarray:
    syllables = np.maximum(site.noise(lambda f: (f > 2) * (f < 5) * 1.0), 0)
    return np.asarray(site.noise(lambda f: (f > 12) * (f < 45) * 1.0) * syllables)


def _stimulator(site: Site) -> np.ndarray:
    since = seconds_since(site, 0.15, 0.5)
    return np.asarray((since < 0.012) - 0.3 * np.exp(-since / 0.04))


def _out_of_order(site: Site, x: np.ndarray) -> np.ndarray:
    block, _ = blocks(site, 0.1, 0.4)
    return x[np.argsort(site.rng.normal(np.arange(len(x)), 4)[block], kind="stable")]


def _backlash(site: Site, x: np.ndarray) -> np.ndarray:
    play, out = site.between(1.2, 2.2), x.tolist()
    for at in range(1, len(out)):
        out[at] = min(max(out[at - 1], out[at] - play), out[at] + play)
    return np.array(out)


def _pumping(site: Site, x: np.ndarray) -> np.ndarray:
    rate = 10 / site.sfreq
    level = scipy.signal.lfilter([rate], [1, rate - 1], np.abs(x))
    return np.asarray(x / (level + 0.1) * site.between(2.5, 5))


def _comb(site: Site, x: np.ndarray) -> np.ndarray:
    late = np.roll(x, round(site.rng.uniform(0.03, 0.12) * site.sfreq))
    return np.asarray(x - site.between(1, 2.5) * late)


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
    "ventilator hose": adding(_ventilator, 1.2, 5),
    "bubbles in the gel": adding(_bubbles, 1.2, 5),
    "hopping carrier": adding(_hopping, 1.2, 5),
    "input zeroed again and again": adding(_zeroed_again, 2, 8),
    "microphone crosstalk": adding(_speech, 1.2, 5),
    "stimulator's leak": adding(_stimulator, 1.2, 5),
    "dimmer": adding(lambda s: 1.0 * (tone(s, 6, 16) > 0.8 * tone(s, 0.1, 0.4)), 1.2, 5),
    "scanning ramp": adding(lambda s: np.arcsin(tone(s, 0.8, 3)), 1.2, 5),
    "packets out of order": bending(_out_of_order),
    "backlash": bending(_backlash),
    "pumping gain": bending(_pumping),
    "reflection in the cable": bending(_comb),
    "mixed with a carrier": bending(lambda s, x: x * tone(s, 3, 25) * s.between(1, 2.5)),
    "comparator": bending(lambda s, x: np.sign(x - s.rng.normal(0, 0.4)) * s.between(2.5, 5)),
    "half the rate": bending(lambda s, x: np.repeat(x, 2)[: len(x)]),
    "folded at the rails": bending(lambda s, x: np.sin(x * s.between(1.5, 4)) * 1.5),
}
