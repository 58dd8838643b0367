"""Makes one labelled example: a person, their activity, some faults, a reference and a filter."""

from typing import NamedTuple

import numpy as np

from benchmarks.training import people
from benchmarks.training.planting import add_mishaps, spoiled
from benchmarks.training.scene import Scene, healthy, rereference
from gpubad._backend import backend_of
from gpubad._engine.budget import Budget
from gpubad._engine.context import GroupContext
from gpubad._engine.recording import Recording
from gpubad._input.sources import ArraySource
from gpubad.criteria._auto import sections
from gpubad.criteria._auto.features import Features
from gpubad.criteria._auto.network import KINDS

# A window is faulty from this size, and healthy under the second. In between it counts for nothing.
_FAULTY, _HEALTHY = 0.8, 0.35


class Labels(NamedTuple):
    #: (channels, windows): 1, 0, or -1 where it is unclear.
    faulty: np.ndarray
    #: The same shape: the log of the size, and 0 where there is no fault.
    size: np.ndarray
    #: (channels,): among `KINDS`.
    kind: np.ndarray


def _labels(scene: Scene, change: np.ndarray, size: float) -> Labels:
    """`change` has the rows that were `planted`."""
    dice = scene.dice
    shape = scene.unclear.shape
    sizes, faulty, kind = np.zeros(shape), -1.0 * scene.unclear, np.zeros(shape[0], np.int64)
    # Noise harms more where there is less EEG, and hum less since it is easily filtered.
    emphasis = np.interp(dice.hertz, [10, 25, 40, 48], [1, 1.8, 1.8, 0.75])
    weighted = scene.by_window(dice.filtered(change, emphasis)).std(axis=-1) / size
    for (row, (fault, course)), harm in zip(scene.planted.items(), weighted, strict=True):
        on = scene.by_window(course).mean(axis=-1)
        own, clear = harm / fault.limit, harm / fault.limit < _HEALTHY / 2
        if not fault.sparse:
            whole = np.sqrt(np.sum(own**2 * (on > 0)) / max(np.sum(on), 1e-9))
            whole = fault.size or whole
            own = np.where(on > 0.6, whole, np.minimum(whole * on**1.5, own))
            clear = (on < 0.01) | (whole < _HEALTHY)
        labels = np.where(own >= _FAULTY, 1, np.where(clear, 0, -1))
        faulty[row] = np.where(scene.unclear[row], -1, labels)
        sizes[row] = np.log(np.clip(own, _HEALTHY, 20)) * (own > _HEALTHY)
        kind[row] = KINDS.index(fault.kind)
    return Labels(faulty.astype(np.int8), sizes.astype(np.float16), kind)


def _features(scene: Scene, data: np.ndarray) -> Features:
    count, dice = len(data), scene.dice
    names, types = [str(row) for row in range(count)], [scene.ch_type] * count
    source = ArraySource(data[None].astype(np.float32))
    recording = Recording(source, dice.sfreq, names, types, scene.positions)
    edges = np.r_[0, dice.n]
    if dice.chance(0.08):  # epochs
        edges = np.unique(np.r_[0 : dice.n : round(dice.sfreq) * dice.rng.integers(1, 4), dice.n])
    be = backend_of(None, "float32")
    with be.session():
        spans = np.column_stack([edges[:-1], edges[1:]])
        context = GroupContext(recording, np.arange(count), spans, Budget(be, "2GB"))
        return Features(*(own[0] for own in sections.features_of_one(context)))


def example(
    rng: np.random.Generator, count: int, seconds: float, *, rare: bool
) -> tuple[Features, Labels]:
    scene = healthy(rng, count, seconds, rare=rare)
    dice = scene.dice
    if dice.chance(0.1):
        rereference(scene, scene.clean)
    size = float(np.median(people.usual_sizes(scene.clean, dice.sfreq)))
    local = np.median(people.usual_sizes(scene.clean - scene.clean.mean(axis=0), dice.sfreq))
    data, rows = spoiled(scene), list(scene.planted)
    change = data[rows] - scene.clean[rows]
    data += scene.hum[0]
    add_mishaps(scene, data)
    if dice.chance(0.27):
        rereference(scene, data)
    if dice.chance(0.25) and seconds > 2:
        low, high = dice.rng.choice([0.1, 0.5, 1, 1, 2]), dice.rng.choice([30, 40, 40, 45, 70])
        response = 1 / (1 + (low / dice.hertz) ** 8) / (1 + (dice.hertz / (1.1 * high)) ** 24)
        data, change = (dice.filtered(x, response) for x in (data, change))
    if dice.chance(0.1):
        step = dice.between(0.02, 0.25)
        data = np.round(data / step) * step
    return _features(scene, data), _labels(scene, change, min(size, 2.5 * local) + 1e-9)
