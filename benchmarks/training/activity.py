"""What is added to a healthy recording and is no channel's fault."""

import numpy as np
import scipy.signal

from benchmarks.heads import Head
from benchmarks.training import waves
from benchmarks.training.waves import Dice
from gpubad._spatial.geometry import fit_origin


def _course(dice: Dice, least: float, most: float, highest_hz: float = 40.0) -> np.ndarray:
    wave = waves.smooth_wave(dice, highest_hz)
    size = dice.between(least, most) * (3 if wave.sparse else 1)
    return np.asarray(wave.samples * waves.waxing_and_waning(dice) * size)


def _peaked(field: np.ndarray) -> np.ndarray:
    return np.asarray(field[:, None] / (np.abs(field).max() + 1e-30))


def _directions(head: Head) -> np.ndarray:
    centre = fit_origin(head.positions) if len(head.positions) > 7 else [0, 0, 0.03]
    away = head.positions - centre
    return np.asarray(away / np.linalg.norm(away, axis=1, keepdims=True))


def _cortex(dice: Dice, head: Head) -> np.ndarray:
    """One patch, or several that lie near each other and follow each other, or neither."""
    rng, course = dice.rng, _course(dice, 0.7, 12 if dice.chance(0.7) else 30)
    towards = _directions(head)[rng.integers(len(head.positions))] + rng.normal(0, 0.2, 3)
    spread, is_shared = dice.between(0.1, 1.5), dice.chance(0.6)
    width, fields, courses = dice.between(0.06, 0.7), [], []
    for number in range(dice.one_of({1: 6, 2: 2.5, 3: 1, 5: 1, 9: 0.5})):
        tilt = rng.normal(0, dice.between(0.1, 1.2), 3)
        where = towards + rng.normal(0, spread, 3) * (number > 0)
        field = head.patch(where, width, dice.one_of({0: 1, 1: 2, 2: 4}), tilt)
        fields.append(_peaked(field))
        delayed = np.roll(course, round(number * dice.between(0.005, 0.2) * dice.sfreq))
        courses.append(delayed if is_shared or not number else _course(dice, 0.7, 8))
    return np.hstack(fields) @ np.array(courses)


def _eyes_or_mouth(dice: Dice, head: Head) -> np.ndarray:
    rng, directions = dice.rng, _directions(head)
    place = rng.normal([0.35, 0.8, rng.uniform(-0.6, -0.15)], 0.06)
    way = rng.normal(0, 0.15, 3) + ([1, 0, 0], [0, 0.4, 1], [0, 1, 0])[rng.integers(3)]
    away = [directions - place * [side, 1, 1] for side in (-1, 1)]
    field = sum(own @ way / (np.linalg.norm(own, axis=1) + 0.05) ** 3 for own in away)
    if dice.chance(0.35):  # a blink, which on some heads hardly gets past the forehead
        place, width = rng.normal([0.3, 0.95, 0], 0.06), dice.between(0.4, 0.9)
        apart = (np.linalg.norm(directions - place * [side, 1, 1], axis=1) for side in (-1, 1))
        field = sum(np.exp(-((own / width) ** 2)) * rng.uniform(0.8, 1) for own in apart)
        return field[:, None] * waves.blinks(dice) * dice.between(3, 25)
    if dice.chance(0.35):  # saccades
        smoothing = 1 / (1 + (dice.hertz / dice.between(10, 200)) ** 2)
        return _peaked(field) * dice.filtered(waves.levels(dice), smoothing) * dice.between(1, 8)
    return _peaked(field) * _course(dice, 1, 8, 10)


def _muscle(dice: Dice, head: Head) -> np.ndarray:
    """Part of it is each electrode's own, since motor units lie right under it."""
    rng, directions, hertz = dice.rng, _directions(head), dice.hertz
    spectrum = hertz**2 / (dice.between(18, 40) ** 2 + hertz**2) / (1 + (hertz / 120) ** 2)
    place = np.array([1, rng.uniform(-1.5, 1.5), rng.uniform(-0.4, 0.2)]) * [
        rng.random() + 0.2,
        1,
        1,
    ]
    place /= np.linalg.norm(place)
    width, alone = rng.uniform(0.2, 0.6), rng.uniform(0.1, 1.2)
    effort = waves.now_and_then(dice, 0.2) if dice.chance(0.7) else waves.once(dice, 0.05, 0.5, 0.3)
    effort = effort * dice.between(1, 9)
    if dice.chance(0.3):
        effort = np.exp(0.4 * dice.swell(0.3)) * dice.between(0.2, 1.2)
    added = np.zeros((len(directions), dice.n))
    own = dice.noise(spectrum, len(directions)) * alone
    if dice.chance(0.3):  # few of them, whose single twitches show
        twitches = rng.random(own.shape) < dice.between(8, 40) / dice.sfreq
        own = dice.filtered(twitches * 1.0, spectrum * 1j)
        own *= alone / (own.std() + 1e-9)
    for side in (-1, 1):
        field = np.exp((directions @ (place * [side, 1, 1]) - 1) / width**2)[:, None]
        added += field * rng.random() ** 0.5 * (dice.noise(spectrum) + own)
    return added * effort


def tense_muscle(dice: Dice, head: Head) -> np.ndarray:
    """At one temple or the neck for all of the time, with next to nothing in the EEG's bands."""
    rng, directions = dice.rng, _directions(head)
    place = np.array([rng.choice([-1, 1]), rng.uniform(-1, 0.7), rng.uniform(-0.3, 0.1)])
    nearness = (1 - directions @ place / np.linalg.norm(place)) / rng.uniform(0.3, 0.55) ** 2
    field = np.exp(-(nearness ** rng.uniform(1, 3)))[:, None]
    spectrum = 1 / (1 + (dice.between(15, 25) / dice.hertz) ** dice.between(3, 16))
    own = dice.noise(spectrum, len(field)) + dice.noise(spectrum) * rng.random()
    return np.asarray(
        field * own * np.exp(0.3 * rng.random() * dice.swell(0.3)) * dice.between(0.3, 1.3)
    )


def _room(dice: Dice, head: Head) -> np.ndarray:
    """From far away, and so nearly the same on neighbours."""
    directions = _directions(head)
    field = _peaked(directions @ dice.rng.normal(size=3) + dice.rng.normal())
    if dice.chance(0.4):
        return _lines(dice, field, directions)
    field = field * (1 + dice.rng.normal(0, dice.between(0.003, 0.05), field.shape))
    if dice.chance(0.5):
        return field * dice.swell(dice.between(0.1, 1)) * dice.between(1, 40)
    return field * _course(dice, 0.5, 8, 100)


def _lines(dice: Dice, field: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """A machine's, from afar or from a coil on the head."""
    rng = dice.rng
    if dice.chance(0.3):
        coil = 0.6 * directions[rng.integers(len(field))]
        field = _peaked(np.linalg.norm(directions - coil, axis=1) ** -3)
    elif dice.t[-1] > 9:
        field = field + rng.normal(0, dice.between(0.01, 0.15), field.shape)
    lowest = dice.between(5, 0.49 * dice.sfreq)
    orders = np.arange(1, min(rng.integers(2, 9), int(0.5 * dice.sfreq / lowest) + 1))
    wave = np.sin(2 * np.pi * lowest * orders[:, None] * dice.t).sum(axis=0)
    return np.asarray(field * wave * dice.between(0.5, 60))


def _on_contacts(dice: Dice, count: int) -> np.ndarray:
    """Each sees its own tissue, so anything smooth may show on one alone."""
    rows = np.arange(count)
    field = np.exp(-np.abs(rows - dice.rng.integers(count)) / dice.between(0.1, 4))
    field *= dice.rng.choice([-1, 1], count) if dice.chance(0.3) else 1
    course = _course(dice, 1, 15, 150)
    if dice.chance(0.45):  # a seizure's sharp spikes
        course = waves.pops(dice, dice.between(0.2, 15)).samples * waves.waxing_and_waning(dice)
        corners = dice.between(10, 60) * np.exp(dice.rng.normal(0, 0.4, (count, 1)))
        phases = np.exp(1j * dice.rng.normal(0, 1, (count, 1)))
        course = dice.filtered(course, phases / (1 + (dice.hertz / corners) ** 2)) * dice.between(
            2, 30
        )
    return np.asarray(_peaked(field) * course)


def hum_of_the_room(dice: Dice, count: int, head: Head | None) -> tuple[np.ndarray, float]:
    """What all electrodes pick up, some regions more; and its usual size beyond what they share."""
    if dice.sfreq <= 100 or dice.chance(0.62):
        return np.zeros((count, 1)), 0.0
    rng = dice.rng
    size = dice.between(0.01, 0.3) if dice.chance(0.72) else dice.between(0.3, 20)
    sizes = np.exp(np.clip(rng.normal(0, 0.4, count), -1, 0.8))
    if head is not None and size < 0.3 and dice.chance(0.3):
        directions = _directions(head)
        sizes += 3 * np.exp((directions @ directions[rng.integers(count)] - 1) / 0.1)
    phases = rng.normal(0, dice.between(0.05, 3), count)
    phasors = size * sizes * np.exp(1j * phases) + dice.chance(0.4) * dice.between(0.1, 30)
    wave = scipy.signal.hilbert(dice.mains())
    return (phasors[:, None] * wave).real, size


def _alpha(dice: Dice, head: Head) -> np.ndarray:
    """On both sides at the back, where few electrodes may see it."""
    rng, directions = dice.rng, _directions(head)
    place, width = rng.normal([0.3, -0.95, 0.1], 0.1), dice.between(0.3, 0.8)
    away = (np.linalg.norm(directions - place * [side, 1, 1], axis=1) for side in (-1, 1))
    field = sum(np.exp(-((own / width) ** 2)) * rng.uniform(0.7, 1) for own in away)
    shape = np.exp(-(((dice.hertz - rng.uniform(8, 12)) / dice.between(0.05, 1.5)) ** 2))
    course = dice.noise(shape) * waves.waxing_and_waning(dice)
    return np.asarray(field[:, None] * course * dice.between(1, 6))


def added(dice: Dice, data: np.ndarray, head: Head | None, ch_type: str) -> np.ndarray:
    """A copy of `data` with some of these, and with the small flaws of any electrode."""
    rng, count = dice.rng, len(data)
    data = data * np.exp(rng.normal(0, dice.between(0.01, 0.07), (count, 1)))
    for _ in range(dice.one_of({0: 3, 1: 4, 2: 2, 3: 1})):
        if ch_type == "ecog":
            data += sum(_on_contacts(dice, count) for _ in range(1 + count // 20))
        elif head is not None:
            on_scalp = ch_type == "eeg"
            shares = {
                _cortex: 7,
                _eyes_or_mouth: 2.4 * on_scalp,
                _alpha: 0.7 * on_scalp,
                _muscle: 1.8,
                _room: 1,
            }
            data += dice.one_of(shares)(dice, head)
    uneven = np.exp(np.clip(rng.normal(0, 0.45, (2, count, 1)), -1, 0.9))
    if dice.chance(0.3):
        white = rng.standard_normal(data.shape, np.float32)
        data += white * uneven[0] ** 0.5 * dice.between(0.02, 0.25)
    if dice.chance(0.25):
        wander = dice.noise(1 / (1 + (dice.hertz / dice.between(0.02, 0.2)) ** 2), count)
        data += wander * uneven[1] * dice.between(0.1, 1)
    if dice.chance(0.1) and ch_type == "eeg":  # the reference's own signal, or none at all
        data += dice.noise(dice.hertz ** -rng.uniform(0, 1.5)) * dice.between(0.5, 20)
    return np.asarray(data)
