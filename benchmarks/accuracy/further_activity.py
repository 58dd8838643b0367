"""Healthy activity with several sources, or from outside the brain. It may be looked at while
tuning."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.brain import bump, rhythm, train
from benchmarks.heads import Head


class Scene(NamedTuple):
    head: Head
    t: np.ndarray
    rng: np.random.Generator

    def source(self, towards: tuple[float, ...] | None, width: float, depth: int) -> np.ndarray:
        """A column whose peak is 1. None is anywhere on the upper side."""
        anywhere = self.rng.normal(size=3) + np.array([0, 0, 0.7])
        where = anywhere if towards is None else towards + self.rng.normal(0, 0.1, 3)
        field = self.head.patch(where, width, depth, self.rng.normal(0, 0.4, 3))
        return np.asarray(field[:, None] / np.abs(field).max())

    def beside_the_head(self, place: tuple[float, ...], way: tuple[float, ...]) -> np.ndarray:
        """Of a pair of dipoles outside the brain, one on each side."""
        positions = self.head.positions - self.head.positions.mean(axis=0) * [1, 1, 0]
        away = [positions - np.multiply(place, [side, 1, 1]) for side in (-1, 1)]
        field = sum(own @ way / np.linalg.norm(own, axis=1) ** 3 for own in away)
        return np.asarray(field[:, None] / np.abs(field).max())

    def for_a_while(self) -> np.ndarray:
        length = self.rng.uniform(0.2, 0.6) * self.t[-1]
        since = self.t - self.rng.uniform(0, self.t[-1] - length)
        return np.clip(np.minimum(since, length - since) * 2, 0, 1)


#: What makes it, and its least and largest peak in units of the EEG's SD.
Activity = tuple[Callable[[Scene], np.ndarray], float, float]


def _absence(scene: Scene) -> np.ndarray:
    phase = scene.t * scene.rng.uniform(2.5, 4) % 1 - 0.5
    spikes = scene.source((0, 0.6, 0.8), 0.4, 2) * -bump(phase, 0.03)
    waves = scene.source((0, 0.3, 1), 0.6, 1) * np.sin(2 * np.pi * phase) * 0.6
    return np.asarray((spikes + waves) * scene.for_a_while())


def _triphasic(scene: Scene) -> np.ndarray:
    def wave(t: np.ndarray) -> np.ndarray:
        return bump(t, 0.06) - 0.4 * bump(t + 0.12, 0.04) - 0.5 * bump(t - 0.2, 0.1)

    front = train(scene.t, scene.rng, (0.5, 0.7), wave)
    back = np.interp(scene.t - 0.1, scene.t, front)
    return scene.source((0, 1, 0.5), 0.5, 1) * front + scene.source((0, -1, 0.5), 0.5, 1) * back / 2


def _multifocal(scene: Scene) -> np.ndarray:
    def spikes() -> np.ndarray:
        return train(scene.t, scene.rng, (0.5, 6), lambda t: bump(t - 0.1, 0.1) / 3 - bump(t, 0.02))

    return np.sum([scene.source(None, 0.12, 2) * spikes() for _ in range(5)], axis=0)


def _migrating(scene: Scene) -> np.ndarray:
    start, way = scene.rng.normal(size=(2, 3))
    start = start / np.linalg.norm(start) + [0, 0, 0.5]
    gone, pulse = scene.t / scene.t[-1], 2 * np.pi * scene.rng.uniform(4, 11) * scene.t
    stages = (
        scene.source(tuple(start + way * step / 8), 0.12, 2)
        * bump(gone - 0.2 - step / 10, 0.06)
        * np.sin(pulse + step)
        for step in range(6)
    )
    return np.sum(list(stages), axis=0)


def _photic(scene: Scene) -> np.ndarray:
    phase = 2 * np.pi * scene.rng.uniform(6, 20) * scene.t
    wave = (np.sin(phase) + 0.4 * np.sin(2 * phase + 1)) * (scene.t % 20 < 10)
    return np.asarray(scene.source((0, -1, 0.1), 0.15, 2) * wave)


def _bursts(scene: Scene) -> np.ndarray:
    gate = np.clip(rhythm(scene.t, scene.rng, 0, 0.25) * 8 - 2, 0, 1)
    each = (scene.source(None, 0.3, 2) * rhythm(scene.t, scene.rng, 1, 14) for _ in range(8))
    return np.asarray(sum(each) * gate / 2)


def _polyspikes(scene: Scene) -> np.ndarray:
    wave = train(scene.t, scene.rng, (2, 6), lambda t: bump(t, 0.12) * np.cos(2 * np.pi * 18 * t))
    return np.asarray(scene.source(None, 0.1, 2) * wave)


def _reading(scene: Scene) -> np.ndarray:
    gaze = np.floor(scene.t / scene.rng.uniform(0.22, 0.3)) % 8 / 4 - 1
    return np.asarray(scene.beside_the_head((0.032, 0.07, -0.005), (1, 0, 0)) * gaze)


def _talking(scene: Scene) -> np.ndarray:
    tongue = rhythm(scene.t, scene.rng, 1, 6) * scene.for_a_while()
    return np.asarray(scene.beside_the_head((0.005, 0.06, -0.05), (0, 1, 0.5)) * tongue)


def _heart(scene: Scene) -> np.ndarray:
    def beat(t: np.ndarray) -> np.ndarray:
        return bump(t, 0.012) + bump(t - 0.25, 0.05) / 4

    beats = train(scene.t, scene.rng, (0.8, 0.9), beat)
    field = scene.head.positions @ scene.rng.normal([1, 0.3, 0.3], 0.2)
    return np.asarray(field[:, None] / np.abs(field).max() * beats)


ACTIVITY: dict[str, Activity] = {
    "absence seizure": (_absence, 8, 30),
    "triphasic waves": (_triphasic, 5, 15),
    "multifocal spikes": (_multifocal, 5, 15),
    "migrating seizure": (_migrating, 3, 10),
    "photic driving": (_photic, 1.5, 5),
    "bursts": (_bursts, 5, 15),
    "polyspikes": (_polyspikes, 4, 12),
    "reading": (_reading, 3, 10),
    "talking": (_talking, 3, 10),
    "heartbeat on all channels": (_heart, 3, 8),
}
