"""Faults and healthy activity for the final score alone. They are in no training set, and no
threshold is set by them. A kind that has guided a change leaves this file, for a new one."""

import numpy as np
import scipy.signal

from benchmarks.accuracy.brain import bump, rhythm, train
from benchmarks.accuracy.further_activity import Activity, Scene
from benchmarks.accuracy.strange import Fault, adding, bending, seconds_since, tone
from gpubad._simulate.faults import Site


def _blocks(site: Site, shortest: float, longest: float) -> tuple[np.ndarray, np.ndarray]:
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
    block, _ = _blocks(site, 0.3, 1.5)
    return np.sin(2 * np.pi * np.cumsum(site.rng.uniform(4, 40, len(block))[block]) / site.sfreq)


def _zeroed_again(site: Site) -> np.ndarray:
    walk, (_, place) = np.cumsum(site.rng.normal(size=len(site.x))), _blocks(site, 1, 4)
    return np.asarray(walk - walk[np.arange(len(walk)) - place])


def _speech(site: Site) -> np.ndarray:
    syllables = np.maximum(site.noise(lambda f: (f > 2) * (f < 5) * 1.0), 0)
    return np.asarray(site.noise(lambda f: (f > 12) * (f < 45) * 1.0) * syllables)


def _stimulator(site: Site) -> np.ndarray:
    since = seconds_since(site, 0.15, 0.5)
    return np.asarray((since < 0.012) - 0.3 * np.exp(-since / 0.04))


def _out_of_order(site: Site, x: np.ndarray) -> np.ndarray:
    block, _ = _blocks(site, 0.1, 0.4)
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


def _in_runs(scene: Scene, hertz: float) -> np.ndarray:
    return np.clip(rhythm(scene.t, scene.rng, 0, hertz) * 5 - 0.5, 0, 1)


def _hypsarrhythmia(scene: Scene) -> np.ndarray:
    def course() -> np.ndarray:
        spikes = train(scene.t, scene.rng, (0.5, 5), lambda t: bump(t, 0.02))
        return rhythm(scene.t, scene.rng, 0.7, 5) - spikes

    return np.sum([scene.source(None, 0.25, 2) * course() for _ in range(10)], axis=0) / 2


def _frontal_delta(scene: Scene) -> np.ndarray:
    wave = np.sin(2 * np.pi * scene.rng.uniform(1.5, 3) * scene.t) * _in_runs(scene, 0.2)
    return np.asarray(sum(scene.source((side, 1, 0.5), 0.3, 1) for side in (-0.4, 0.4)) * wave / 2)


def _wickets(scene: Scene) -> np.ndarray:
    def side(right: int) -> np.ndarray:
        arcs = np.abs(np.sin(np.pi * scene.rng.uniform(7, 10) * scene.t)) - 2 / np.pi
        return scene.source((right, 0.1, 0.1), 0.2, 2) * arcs * 1.6 * _in_runs(scene, 0.4)

    return side(-1) + side(1)


def _lambda_waves(scene: Scene) -> np.ndarray:
    wave = train(scene.t, scene.rng, (0.25, 0.9), lambda t: bump(t, 0.03) - bump(t - 0.1, 0.06) / 2)
    return np.asarray(scene.source((0, -1, 0.2), 0.25, 2) * wave)


def _evoked(scene: Scene) -> np.ndarray:
    since = scene.t % scene.rng.uniform(1, 2)
    early = sum(scene.source((side, 0, 0.3), 0.12, 1) for side in (-1, 1)) * bump(since - 0.1, 0.02)
    return np.asarray(scene.source((0, -0.4, 1), 0.4, 1) * bump(since - 0.35, 0.08) - early * 0.6)


def _travelling(scene: Scene) -> np.ndarray:
    wave = rhythm(scene.t, scene.rng, 0.5, 1.5)
    stages = (
        scene.source((0, 1 - step / 2, 0.8), 0.35, 2) * np.roll(wave, round(step / 20 / scene.t[1]))
        for step in range(5)
    )
    return np.sum(list(stages), axis=0) / 2


def _sedation(scene: Scene) -> np.ndarray:
    places = scene.rng.normal([0, 0.7, 0.7], 0.35, (4, 3))
    each = (scene.source(tuple(at), 0.2, 2) * rhythm(scene.t, scene.rng, 15, 26) for at in places)
    return np.sum(list(each), axis=0)


def _midline_theta(scene: Scene) -> np.ndarray:
    wave = np.sin(2 * np.pi * scene.rng.uniform(5, 7) * scene.t) * _in_runs(scene, 0.15)
    return np.asarray(scene.source((0, 0.6, 0.8), 0.15, 1) * wave)


def _flutter(scene: Scene) -> np.ndarray:
    wave = rhythm(scene.t, scene.rng, 4, 9) * _in_runs(scene, 0.2)
    return np.asarray(scene.beside_the_head((0.032, 0.07, -0.005), (0, 0.5, 1)) * wave)


def _tonic(scene: Scene) -> np.ndarray:
    phase = 2 * np.pi * np.cumsum(np.linspace(24, 10, len(scene.t))) * scene.t[1]
    each = (scene.source(None, 0.4, 2) * np.sin(phase + scene.rng.normal()) for _ in range(4))
    return np.asarray(sum(each) * scene.for_a_while() / 2)


ACTIVITY: dict[str, Activity] = {
    "hypsarrhythmia": (_hypsarrhythmia, 8, 25),
    "frontal rhythmic delta": (_frontal_delta, 4, 15),
    "wickets": (_wickets, 2, 7),
    "lambda waves": (_lambda_waves, 2, 6),
    "evoked responses": (_evoked, 2, 6),
    "travelling slow waves": (_travelling, 6, 20),
    "beta under sedation": (_sedation, 1.5, 5),
    "midline theta": (_midline_theta, 2, 7),
    "eyelid flutter": (_flutter, 3, 12),
    "tonic seizure": (_tonic, 4, 20),
}
