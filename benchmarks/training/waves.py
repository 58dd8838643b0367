"""Random waves and time courses. Faults and healthy activity draw on the same ones, so that only
the field can tell them apart."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.fft

from benchmarks.heads import coloured

Choice = TypeVar("Choice")


class Wave(NamedTuple):
    samples: np.ndarray
    #: What it is called as a fault.
    kind: str = "foreign"
    #: It is made of events with whole seconds between them. Its peak is then 1, and else its SD.
    sparse: bool = False


@dataclass
class Dice:
    """A generator for `n` samples at a rate."""

    rng: np.random.Generator
    sfreq: float
    n: int

    @cached_property
    def t(self) -> np.ndarray:
        return np.arange(self.n) / self.sfreq

    @cached_property
    def hertz(self) -> np.ndarray:
        return np.maximum(np.fft.rfftfreq(self.n, 1 / self.sfreq), 0.02)

    def chance(self, share: float) -> bool:
        return bool(self.rng.random() < share)

    def between(self, low: float, high: float) -> float:
        """Evenly on a logarithmic scale."""
        return float(low * (high / low) ** self.rng.random())

    def one_of(self, shares: dict[Choice, float]) -> Choice:
        edges = np.cumsum(list(shares.values()))
        return list(shares)[int(np.searchsorted(edges, self.rng.random() * edges[-1]))]

    def filtered(self, x: np.ndarray, response: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.fft.irfft(scipy.fft.rfft(x) * response, self.n))

    def noise(self, amplitudes: np.ndarray, rows: int = 0) -> np.ndarray:
        amplitudes = amplitudes + 1e-9
        each = np.tile(amplitudes, (rows, 1)) if rows else amplitudes
        noise = coloured(self.rng, each, self.n)
        # With its mean, which is most of a slow wave in short data.
        return np.asarray(noise / np.sqrt(1 + noise.mean(axis=-1, keepdims=True) ** 2))

    def swell(self, highest_hz: float) -> np.ndarray:
        return self.noise(1 / (1 + (self.hertz / highest_hz) ** 4))

    def mains(self) -> np.ndarray:
        hertz = self.rng.choice([50, 60]) + self.rng.normal(0, 0.03)
        phase = 2 * np.pi * (hertz * self.t + self.rng.random())
        harmonic = self.rng.uniform(0, 0.3) * (4 * hertz < self.sfreq) * np.sin(2 * phase)
        return np.asarray(2**0.5 * (np.sin(phase) + harmonic))


def _band(dice: Dice, highest_hz: float) -> Wave:
    centre, width = dice.between(0.7, highest_hz), dice.between(0.05, 1.2)
    shape = np.exp(-0.5 * (np.log(dice.hertz / centre) / width) ** 2)
    return Wave(dice.noise(shape), "hiss" if centre > 25 and width > 0.3 else "foreign")


def _falling(dice: Dice, highest_hz: float) -> Wave:
    shape = np.maximum(dice.hertz, dice.between(0.3, 3)) ** -dice.rng.uniform(0.4, 1.4)
    return Wave(dice.noise(shape / (1 + (dice.hertz / highest_hz) ** 4)))


def _rhythm(dice: Dice, highest_hz: float) -> Wave:
    hertz = dice.between(0.8, highest_hz)
    bend = dice.rng.uniform(-0.5, 0.5) * (dice.t / dice.t[-1] - 0.5) * dice.chance(0.4)
    bend = bend + dice.chance(0.4) * dice.between(0.01, 0.3) * dice.swell(0.3)
    phase = 2 * np.pi * (np.cumsum(hertz * (1 + bend)) / dice.sfreq + dice.rng.random())
    wave, sharpness = np.sin(phase), dice.rng.uniform(0, 0.8) * dice.chance(0.6)
    for order in range(2, min(7, int(highest_hz / hertz) + 1)):
        wave += sharpness ** (order - 1) * np.sin(order * phase + dice.rng.uniform(0, 2))
    wave *= np.exp(dice.chance(0.5) * dice.rng.uniform(0, 0.6) * dice.swell(0.5))
    return Wave(wave / (wave.std() + 1e-9))


def _train(dice: Dice, rate: float, shape: Callable[[np.ndarray], np.ndarray]) -> Wave:
    count = int(2 * rate * dice.t[-1]) + 4
    gaps = dice.rng.exponential(1, count) if dice.chance(0.4) else dice.rng.uniform(0.9, 1.1, count)
    onsets = (np.cumsum(gaps) - dice.rng.random() * gaps[0]) / rate
    onsets = np.round(onsets) if rate < 0.7 and dice.chance(0.08) else onsets  # between windows
    onsets = onsets[onsets < dice.t[-1]]
    onsets = onsets if len(onsets) else dice.rng.uniform(0, dice.t[-1], 1)
    impulses, heights = np.zeros(dice.n), dice.rng.uniform(0.7, 1.3, len(onsets))
    signs = dice.rng.choice([-1, 1], len(onsets) if dice.chance(0.4) else 1)
    impulses[(onsets * dice.sfreq).astype(int)] = heights * signs
    since = (dice.t + dice.t[-1] / 4) % (dice.n / dice.sfreq) - dice.t[-1] / 4
    event = shape(np.round(since * dice.sfreq) / dice.sfreq)
    wave = dice.filtered(impulses, scipy.fft.rfft(event / (np.abs(event).max() + 1e-9)))
    if rate < 0.7:
        return Wave(wave, "intermittent", sparse=True)
    return Wave(wave / (wave.std() + 1e-9))


def _transients(dice: Dice, highest_hz: float) -> Wave:
    """Smooth ones: a peak, the waves beside it, and perhaps a rhythm within."""
    width, rng = dice.between(0.6 / highest_hz, 0.35), dice.rng
    lobes = [(1.0, 0.0, width)]
    for _ in range(rng.integers(3)):
        lobes.append(
            (rng.uniform(-0.7, 0.7), rng.uniform(-2, 9) * width, rng.uniform(1, 6) * width)
        )
    hertz = dice.chance(0.25) * dice.between(4, highest_hz)

    def shape(since: np.ndarray) -> np.ndarray:
        peaks = sum(size * np.exp(-(((since - at) / wide) ** 2)) for size, at, wide in lobes)
        return np.asarray(peaks * np.cos(2 * np.pi * hertz * since))

    return _train(dice, dice.between(0.08, 4), shape)


def blinks(dice: Dice) -> np.ndarray:
    """With peaks of about 1."""
    width = dice.between(0.05, 0.15)
    wave = _train(dice, dice.between(0.1, 0.69), lambda since: np.exp(-((since / width) ** 2)))
    return wave.samples


def pops(dice: Dice, rate: float) -> Wave:
    """Abrupt ones: a step that dies away, perhaps ringing, or a box."""
    lasts, is_box = dice.between(0.004, 0.6), dice.chance(0.2)
    hertz = dice.chance(0.15) * dice.between(3, 40)

    def shape(since: np.ndarray) -> np.ndarray:
        size = since < lasts if is_box else np.exp(-np.abs(since) / lasts)
        return np.asarray((since >= 0) * size * np.cos(2 * np.pi * hertz * since))

    wave = _train(dice, rate, shape)
    return wave._replace(kind="pops") if wave.sparse else wave


def smooth_wave(dice: Dice, highest_hz: float = 40.0) -> Wave:
    make = dice.one_of({_band: 3, _falling: 1, _rhythm: 3, _transients: 4})
    return make(dice, min(highest_hz, 0.45 * dice.sfreq))


def levels(dice: Dice) -> np.ndarray:
    """Steps between values, which are two or any."""
    turns = np.cumsum(dice.rng.random(dice.n) < dice.between(0.8, 15) / dice.sfreq)
    wave = turns % 2 * 2.0 if dice.chance(0.5) else dice.rng.normal(size=turns[-1] + 1)[turns]
    return np.asarray(wave - wave.mean())


def once(dice: Dice, shortest: float, longest: float, fade: float = 0.0) -> np.ndarray:
    """On for a stretch between those shares of the time."""
    length = dice.between(shortest, longest) * dice.t[-1]
    spare = dice.t[-1] - length
    since = dice.t - dice.rng.choice([-1.0, spare + 1, *dice.rng.uniform(0, spare, 2)])
    return np.clip(np.minimum(since, length - since) / (fade + 1e-9), 0, 1)


def now_and_then(dice: Dice, fade: float = 0.0) -> np.ndarray:
    swell = dice.swell(dice.between(0.08, 0.6))
    above = swell - np.quantile(swell, dice.rng.uniform(0.45, 0.93))
    return np.clip(above / (fade + 1e-9), 0, 1)


def waxing_and_waning(dice: Dice) -> np.ndarray:
    """The course of healthy activity."""
    fade = dice.between(0.03, 3)
    if dice.chance(0.4):  # and seldom as steady as a machine
        return np.exp(dice.chance(0.7) * dice.rng.uniform(0.1, 0.5) * dice.swell(0.3))
    return once(dice, 0.06, 0.7, fade) if dice.chance(0.6) else now_and_then(dice, fade / 4)
