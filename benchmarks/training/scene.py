"""A healthy recording as it was made: its person, activity, montage and reference."""

from dataclasses import dataclass, field

import numpy as np

from benchmarks.accuracy.subjects import bipolar_pairs
from benchmarks.training import activity, faults, people
from benchmarks.training.waves import Dice
from gpubad._spatial.geometry import distances

# The channels of the double banana, which takes one electrode more.
_BANANA = 18


@dataclass
class Scene:
    dice: Dice
    clean: np.ndarray
    #: NaN where the detector is not told.
    positions: np.ndarray
    apart: np.ndarray
    ch_type: str
    #: (channels, windows)
    unclear: np.ndarray
    #: By row, the fault and its course in time.
    planted: dict[int, tuple[faults.Fault, np.ndarray]] = field(default_factory=dict)
    #: (channels, 2): the electrodes of bipolar channels.
    pairs: np.ndarray | None = None
    #: The room's, which is added last and counts against no channel; and its usual size.
    hum: tuple[np.ndarray, float] = (np.zeros(1), 0.0)
    #: It is for the second stage of training.
    is_rare: bool = False

    @property
    def is_bipolar(self) -> bool:
        return self.pairs is not None

    def by_window(self, x: np.ndarray) -> np.ndarray:
        windows = self.unclear.shape[1]
        return x.reshape(*x.shape[:-1], windows, self.dice.n // windows)


def _chained(dice: Dice, positions: np.ndarray, count: int) -> np.ndarray:
    """(count, 2): pairs of electrodes, mostly each with the next behind it."""
    banana = bipolar_pairs(positions) if count == _BANANA and len(positions) > count else ()
    if len(banana) == count:
        return np.asarray(banana)
    behind = positions - [0, dice.rng.uniform(0.02, 0.06), 0]
    apart = np.linalg.norm(behind[:, None] - positions, axis=-1) + np.eye(len(positions))
    partners = apart.argmin(axis=1)
    is_mutual = (partners[partners] == np.arange(len(partners))) & (partners < range(len(partners)))
    partners = np.where(is_mutual, np.argsort(apart, axis=1)[:, 1], partners)
    return np.column_stack([range(len(partners)), partners])[:count]


def healthy(rng: np.random.Generator, count: int, seconds: float, *, rare: bool) -> Scene:
    spare = 1 if count == _BANANA else int(count < 64 and rng.random() < 0.15)
    person = people.someone(rng, count + spare, seconds)
    windows = max(1, round(seconds))
    length = person.data.shape[1] // windows
    dice = Dice(rng, person.sfreq, windows * length)
    data = activity.added(dice, person.data[:, : dice.n], person.head, person.ch_type)
    unclear = np.zeros((len(data), windows), bool)
    if person.unclear is not None:
        unclear[:, : person.unclear.shape[1]] = person.unclear[:, :windows]
    positions = person.head.positions if person.head else rng.normal(0, 0.05, (len(data), 3))
    is_scalp = person.ch_type == "eeg" and person.head is not None
    if rare and is_scalp and dice.chance(0.4):
        data += activity.tense_muscle(dice, person.head)
    in_chains = 0.6 if count == _BANANA else 0.35 if rare else 0.06
    is_bipolar, pairs = is_scalp and 2 < len(data) < 34 and dice.chance(in_chains), None
    if is_bipolar:
        pairs = _chained(dice, positions, count)
        first, second = pairs.T
        data, unclear = data[first] - data[second], unclear[first] | unclear[second]
        positions = (positions[first] + positions[second]) / 2
    rows = np.arange(count)
    if spare and not is_bipolar and person.ch_type == "eeg":  # it becomes the reference
        reference = rng.choice(np.flatnonzero(unclear.sum(axis=1) == unclear.sum(axis=1).min()))
        rows, data = np.delete(range(len(data)), reference), data - data[reference]
        sizes = people.usual_sizes(data, dice.sfreq)
        unclear[sizes < 0.1 * np.median(sizes)] = True  # bridged to it
    data, positions, unclear = data[rows], positions[rows], unclear[rows]
    told = np.full_like(positions, np.nan)
    if is_scalp and not is_bipolar and dice.chance(0.82):
        told = positions + rng.normal(0, dice.between(2e-4, 4e-3), positions.shape)
        told[rng.random(count) < 0.15 * dice.chance(0.04)] = np.nan
    if person.ch_type in ("mag", "grad") and dice.chance(0.3):
        data *= rng.choice([-1, 1], (count, 1))
    data -= data.mean(axis=1, keepdims=True)
    head = person.head.picked(rows) if person.head and not is_bipolar else None
    hum = activity.hum_of_the_room(dice, count, head)
    return Scene(
        dice, data, told, distances(positions), person.ch_type, unclear, {}, pairs, hum, rare
    )


def rereference(scene: Scene, data: np.ndarray) -> None:
    """In place."""
    dice, count = scene.dice, len(scene.clean)
    if scene.ch_type in ("mag", "grad") or scene.is_bipolar or count < 4:
        return
    if dice.chance(0.72):
        reference = data.mean(axis=0)
    else:  # an electrode that is not among the channels, and lies near some
        healthy = np.flatnonzero(~scene.unclear.any(axis=1))
        pair = dice.rng.choice(healthy if len(healthy) else count, dice.rng.integers(1, 3))
        near = np.exp(-((scene.apart[pair] / dice.between(0.015, 0.05)) ** 2))
        near *= ~scene.unclear.any(axis=1) + 1e-9
        shares = (near / near.sum(axis=1, keepdims=True)).mean(axis=0)
        reference = (shares * dice.rng.uniform(0.7, 1) * min(1, 0.8 / shares.max())) @ scene.clean
    data -= reference
