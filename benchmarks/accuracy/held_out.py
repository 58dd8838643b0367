"""Faults and healthy activity for the final score alone. They are in no training set, and no
threshold is set by them. A kind that has guided a change leaves this file, for a new one."""

import numpy as np
import scipy.ndimage
import scipy.signal

from benchmarks.accuracy.brain import bump, rhythm, train
from benchmarks.accuracy.further_activity import Activity, Scene
from benchmarks.accuracy.further_faults import blocks
from benchmarks.accuracy.strange import Fault, adding, bending, seconds_since, switching, tone
from gpubad._simulate.faults import Site


def _servo(site: Site) -> np.ndarray:
    moves = switching(site, 1.5)
    return np.asarray(scipy.signal.lfilter(*scipy.signal.iirpeak(4, 3, site.sfreq), moves))


def _modem(site: Site) -> np.ndarray:
    block, _ = blocks(site, 0.05, 0.2)
    return np.asarray(tone(site, 12, 40) * site.rng.choice([-1, 1], len(block))[block])


def _pump(site: Site) -> np.ndarray:
    since = seconds_since(site, 0.8, 2)
    return np.asarray(bump(since - 0.2, 0.05) - 0.6 * bump(since - 0.5, 0.09))


def _arcing(site: Site) -> np.ndarray:
    hits = site.rng.pareto(3, len(site.x)) * (site.rng.random(len(site.x)) < 12 / site.sfreq)
    return np.asarray(scipy.signal.lfilter([1], [1, -np.exp(-40 / site.sfreq)], hits))


def _counter(site: Site) -> np.ndarray:
    block, _ = blocks(site, 0.06, 0.25)
    return np.asarray(np.bitwise_count(block % 64) - 3.0)


def _repeating(site: Site, x: np.ndarray) -> np.ndarray:
    block, place = blocks(site, 0.1, 0.5)
    return x[block // 3 * 3 * (place.max() + 1) + place]


def _settling(site: Site, x: np.ndarray) -> np.ndarray:
    fall, out = np.exp(-site.between(4, 1) / site.sfreq), x.tolist()
    for at in range(1, len(out)):
        out[at] = max(out[at], out[at - 1] * fall)
    return np.array(out)


def _squelched(site: Site, x: np.ndarray) -> np.ndarray:
    level = scipy.ndimage.uniform_filter1d(np.abs(x), round(0.2 * site.sfreq))
    return np.asarray(x * np.where(level > np.quantile(level, site.between(0.5, 0.85)), 1, 0.05))


def _dispersed(site: Site, x: np.ndarray) -> np.ndarray:
    turns = np.exp(1j * np.fft.rfftfreq(len(x), 1 / site.sfreq) ** 0.5 * site.between(1, 4))
    return np.fft.irfft(np.fft.rfft(x) * turns, len(x))


FAULTS: dict[str, Fault] = {
    "hunting servo": adding(_servo, 1.2, 5),
    "modem": adding(_modem, 1.2, 5),
    "roller pump": adding(_pump, 1.2, 5),
    "arcing contact": adding(_arcing, 1.2, 5),
    "counter on the bus": adding(_counter, 1.2, 5),
    "siren": adding(lambda s: np.sin(2 * np.pi * 30 * seconds_since(s, 0.4, 0.9) ** 2), 1.2, 5),
    "fan with a wobble": adding(lambda s: tone(s, 14, 35) * (1.2 + tone(s, 1, 4)), 1.2, 5),
    "flapping lead": adding(lambda s: np.abs(s.noise(lambda f: (f > 1) * (f < 4) * 1.0)), 1.2, 5),
    "packets sent thrice": bending(_repeating),
    "input that settles slowly": bending(_settling),
    "squelch": bending(_squelched),
    "dispersive line": bending(_dispersed),
    "noisy gain": bending(lambda s, x: x * (1 + s.noise(np.ones_like) * s.between(1, 4))),
    "shifted bits": bending(lambda s, x: np.where(np.abs(x) < s.between(0.8, 2), 4 * x, x)),
    "envelope stored": bending(lambda s, x: np.abs(scipy.signal.hilbert(x)) * s.between(1, 3)),
    "reversed in time": bending(lambda s, x: x[::-1]),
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
