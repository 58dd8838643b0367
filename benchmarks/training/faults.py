"""Random ways for a channel to fail. Each gives the spoiled samples, its name and its size."""

from typing import NamedTuple

import numpy as np

from benchmarks.training import waves
from benchmarks.training.people import usual_sizes
from benchmarks.training.waves import Dice

# A channel is loud from this gain, and weak from the second.
_LOUD, _WEAK = 2.3, 0.42


class Fault(NamedTuple):
    samples: np.ndarray
    kind: str
    #: As a multiple of the least that matters. Without it, that is measured from the change.
    size: float | None = None
    #: It comes as single events, and each window is labelled for itself.
    sparse: bool = False
    #: The change that matters, as a share of the EEG.
    limit: float = 0.55


def hiss(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    noise = dice.noise(dice.hertz ** (dice.rng.uniform(-0.2, 0.3) * dice.chance(0.4)))
    if dice.chance(0.1):
        noise = noise * np.abs(dice.rng.normal(size=dice.n)) ** 2 / 1.7
    return Fault(x + noise * size * dice.between(0.4, 10), "hiss")


def hum(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    if dice.sfreq <= 120:
        return hiss(dice, x, size, others)
    wave = dice.mains() * np.exp(dice.chance(0.3) * 0.3 * dice.swell(0.3))
    return Fault(x + wave * size * dice.between(0.5, 40), "mains")


def drift(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    wander = dice.swell(dice.between(0.08, 0.4))
    if dice.chance(0.25):
        wander = np.sin(2 * np.pi * (dice.between(0.08, 0.4) * dice.t + dice.rng.random())) * 1.4
    return Fault(x + wander * size * dice.between(2.5, 30), "drift")


def popping(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    wave = waves.pops(dice, dice.between(0.03, 0.65))
    if dice.chance(0.2):  # one jump that stays
        wave = wave._replace(samples=1.0 * (dice.t > dice.rng.uniform(0, dice.t[-1])))
    return Fault(
        x + wave.samples * size * dice.between(4, 20 if dice.chance(0.6) else 300),
        "pops",
        sparse=True,
    )


def _any_wave(dice: Dice) -> waves.Wave:
    source = dice.one_of({"smooth": 8, "abrupt": 2, "levels": 1})
    if source == "smooth":
        return waves.smooth_wave(dice, dice.sfreq if dice.chance(0.3) else 40)
    return (
        waves.pops(dice, dice.between(0.7, 12))
        if source == "abrupt"
        else waves.Wave(waves.levels(dice))
    )


def foreign(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    wave = _any_wave(dice)
    size *= dice.between(0.6, 8) * (4 if wave.sparse else 1)
    return Fault(x + wave.samples * size, wave.kind, sparse=wave.sparse)


def unplugged(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    noise = dice.rng.normal(size=dice.n) * dice.between(0.2, 3)
    pickup = dice.mains() * dice.between(0.1, 6 if dice.chance(0.8) else 500)
    return Fault((noise + pickup) * size, "disconnected", 3.0)


def detached(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    if dice.chance(0.25) and dice.t[-1] > 4:  # as much like EEG as can be
        return Fault(np.roll(x, dice.n // 3)[:: dice.rng.choice([-1, 1])], "disconnected", 3.0)
    shape = (dice.between(0.03, 3) + dice.hertz) ** -dice.rng.uniform(0.3, 1.3)
    wave = _any_wave(dice).samples if dice.chance(0.2) else dice.noise(shape)
    wave = wave * dice.between(0.4, 6) / max(usual_sizes(wave[None], dice.sfreq)[0], 0.1)
    wave += dice.rng.normal(size=dice.n) * dice.between(0.01, 0.3)
    return Fault(wave * size, "disconnected", 3.0)


def dead(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    noise = dice.noise(dice.hertz ** -(1.2 * dice.rng.random() * dice.chance(0.6)))
    if dice.chance(0.45):  # with a trace of what the others carry
        trace = others.mean(axis=0) * -dice.between(0.01, 0.15)
        return Fault(noise * size * dice.between(0.005, 0.25) + trace, "dead", 5.0)
    return Fault(noise * size * dice.between(1e-4, 0.12) * dice.chance(0.7), "dead", 6.0)


def dropouts(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    lost = dice.swell(dice.between(0.1, 3)) > dice.rng.uniform(0, 1.7)
    held = x[np.maximum.accumulate(np.arange(dice.n) * ~lost)]
    spoiled = held if dice.chance(0.7) else x * ~lost
    return Fault(spoiled, "intermittent", sparse=True, limit=0.3)


def gain(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    if dice.chance(0.5):
        factor = dice.between(1.5, 6 if dice.chance(0.6) else 30)
        return Fault(x * factor, "loud", factor / _LOUD)
    factor = dice.between(0.05 if dice.chance(0.8) else 0.01, 0.6)
    return Fault(x * factor, "weak", _WEAK / factor)


def inverted(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    return Fault(-x, "inverted", 3.0)


def _response(dice: Dice) -> np.ndarray:
    hertz, corner = dice.hertz, dice.between(2, 20)
    low = 1 / (1 + 1j * hertz / corner)
    bumps = np.interp(np.log(hertz), np.linspace(0, 4, 6), dice.rng.normal(0, 1, 6))
    delay = np.exp(-2j * np.pi * hertz * dice.between(0.02, 0.6))
    order = dice.rng.integers(1, 3)
    each = [low**order, (1 - low) ** order, 2 * low - 1, np.exp(bumps), delay]
    return np.asarray(each[dice.rng.integers(len(each))])


def filtering(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    return Fault(dice.filtered(x, _response(dice)), "distorted", limit=0.4)


def bending(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    """A converter or an amplifier that is not linear."""
    rng, tail = dice.rng, dice.between(0.02, 0.3)
    low, high = np.quantile(x, [tail, 1 - tail])
    step, hold = size * dice.between(1.5, 5), max(2, round(dice.sfreq / dice.between(3, 14)))
    knots = np.linspace(-4, 4, rng.integers(3, 12)) * size
    each = [
        lambda: np.clip(x, low, high),
        lambda: np.clip(x, low, high),
        lambda: np.maximum(x, np.quantile(x, rng.uniform(0.3, 0.8))),
        lambda: np.round(x / step) * step,
        lambda: np.interp(x, knots, knots * rng.random() + rng.normal(0, 2 * size, len(knots))),
        lambda: (x + step / 2) % step - step / 2,
        lambda: x[np.arange(dice.n) // hold * hold],
        lambda: x * (rng.random() + dice.between(0.8, 3) * waves.smooth_wave(dice).samples),
    ]
    return Fault(each[rng.integers(len(each))](), "distorted", limit=0.3)


def crosstalk(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    """`others` are the channels from the nearest to the farthest."""
    other = others[dice.rng.integers(int(0.3 * len(others)), len(others))]
    if dice.chance(0.65):
        return Fault(other, "distorted", limit=0.4)
    return Fault(
        x * dice.rng.random() + other * dice.rng.choice([-1, 1]) * dice.between(1.5, 4), "distorted"
    )


def wandering(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    """An input that charges or walks, and is set back or turns now and then."""
    rng, rate = dice.rng, dice.between(0.25, 4)
    turns = np.floor(rate * dice.t + rng.random())
    if dice.chance(0.5):
        turns = np.cumsum(rng.random(dice.n) < rate / dice.sfreq)
    each = (rng.normal(size=dice.n), np.ones(dice.n), (-1.0) ** turns)
    walk = np.cumsum(each[dice.one_of({0: 3, 1: 1, 2: 1})])
    wave = walk - walk[np.searchsorted(turns, turns)]
    wave = (wave - wave.mean()) / (wave.std() + 1e-9)
    return Fault(x + wave * size * dice.between(1.2, 8), "foreign")


def echoing(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    """The signal itself, and more of it: late, or within a band."""
    hertz, centre = dice.hertz, dice.between(3, 45)
    response = np.exp(-2j * np.pi * hertz * dice.between(0.015, 0.3 if dice.chance(0.6) else 10))
    if dice.chance(0.4):
        response = 1 / (1 + 1j * dice.between(0.7, 8) * (hertz / centre - centre / hertz))
    added = dice.filtered(x, response) * dice.rng.choice([-1, 1])
    added *= size / (usual_sizes(added[None], dice.sfreq)[0] + 1e-9)
    return Fault(x + added * dice.between(0.9, 4), "distorted")


def scrambled(dice: Dice, x: np.ndarray, size: float, others: np.ndarray) -> Fault:
    """The right samples at the wrong times."""
    at, length = np.arange(dice.n), max(2, round(dice.between(0.08, 1) * dice.sfreq))
    shifts = dice.rng.integers(-2 * length, 2 * length + 1, dice.n)[at // length]
    warped = at + dice.swell(dice.between(0.02, 1)) * dice.between(0.05, 1) * dice.sfreq
    return Fault(
        np.interp(at + shifts if dice.chance(0.5) else warped, at, x), "distorted", limit=0.4
    )


#: How often each befalls a single channel, a group, most of a cap, and a contact.
SHARES = {
    hiss: (7, 3, 3, 3),
    hum: (6, 3, 4, 3),
    drift: (7, 0.7, 0.5, 0),
    popping: (11, 0.3, 0, 0),
    foreign: (24, 5, 0, 0),
    unplugged: (2, 2, 3, 2),
    detached: (7, 4, 5, 0),
    dead: (5, 1.5, 1, 2),
    dropouts: (5, 0.3, 0, 1),
    gain: (10, 5, 0, 0),
    inverted: (4, 3, 0, 0),
    filtering: (7, 0, 0, 0),
    bending: (9, 0, 0, 0),
    crosstalk: (7, 0, 0, 0),
}
#: In the second stage, a single channel on the head also gets these.
RARE_SHARES = {wandering: 22, echoing: 28, scrambled: 12}
