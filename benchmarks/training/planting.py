"""Chooses who fails, how and when, and spoils a scene's channels."""

from collections.abc import Callable

import numpy as np

from benchmarks.training import faults, people, waves
from benchmarks.training.scene import Scene
from benchmarks.training.waves import Dice

_SINGLE, _GROUP, _MAJORITY, _CONTACT = range(4)
_OFF_THE_SCALP = (faults.detached, faults.unplugged)


def _victims(scene: Scene) -> list[tuple[np.ndarray, int]]:
    """Channels that fail together, and the column of `faults.SHARES` for them."""
    dice, count = scene.dice, len(scene.clean)
    rng, plan = dice.rng, dice.one_of({None: 14, _SINGLE: 52, _GROUP: 23, _MAJORITY: 11})
    if plan is None:
        return []
    most = max(1, round(count * dice.between(0.04, 0.2))) if plan == _SINGLE else dice.chance(0.3)
    is_depth, groups = scene.ch_type == "ecog", []
    if plan != _SINGLE:
        share = rng.uniform(0.03, 0.42) if plan == _GROUP else min(rng.uniform(0.42, 1.08), 1)
        size = max(2, round(share * count * (0.3 if plan == _GROUP and dice.chance(0.3) else 1)))
        if plan == _MAJORITY and count < 20 and dice.chance(0.3 if count > 4 else 0.7):
            size = max(2, count - 2)
        patch = np.argsort(scene.apart[rng.integers(count)])[:size]
        connector = rng.integers(count - size + 1) + np.arange(size)
        rows = (patch, patch, connector, rng.choice(count, size, False))[rng.integers(4)]
        groups.append((rows, _CONTACT if is_depth else _MAJORITY if 2 * size >= count else plan))
    singles = rng.choice(count, int(most), replace=False)
    return groups + [(np.array([row]), _CONTACT if is_depth else _SINGLE) for row in singles]


def _course_of_fault(dice: Dice, *, is_group: bool) -> np.ndarray:
    plan = dice.one_of({"always": 58, "once": 30, "often": 13 * (not is_group)})
    if plan == "always" or dice.t[-1] < 2:
        return np.ones(dice.n)
    if plan == "often":
        return waves.now_and_then(dice)
    return waves.once(dice, 0.07, 0.8, dice.chance(0.15) * dice.between(0.1, 3))


def _name(fault: faults.Fault, clean: np.ndarray, course: np.ndarray) -> str:
    """By what can be seen of it, whatever caused it."""
    kind, before, after = fault.kind, np.diff(clean), np.diff(fault.samples)
    is_unrelated = abs(before @ after) < 0.15 * (before @ before * (after @ after)) ** 0.5
    if kind == "distorted" and is_unrelated:
        kind = "disconnected"
    is_faint = after.std() < 0.25 * before.std() and fault.samples.std() < 0.3 * clean.std()
    if kind == "disconnected" and is_faint:
        kind = "dead"
    is_fitful = np.sum(np.diff(course) > 0.5) > 2 and kind in ("foreign", "disconnected")
    return "intermittent" if is_fitful else kind


def _kind_of_fault(scene: Scene, column: int) -> Callable[..., faults.Fault]:
    shares = {make: own[column] for make, own in faults.SHARES.items()}
    if scene.ch_type != "eeg" or scene.is_bipolar:  # where polarity turns between neighbours
        shares[faults.inverted] = shares[faults.crosstalk] = 0
    shares |= faults.RARE_SHARES if scene.is_rare and column == _SINGLE else {}
    return scene.dice.one_of(shares)


def _spoil_together(
    scene: Scene, data: np.ndarray, rows: np.ndarray, column: int, size: float
) -> None:
    dice, clean, rng = scene.dice, scene.clean, scene.dice.rng
    make = _kind_of_fault(scene, column)
    course = _course_of_fault(dice, is_group=len(rows) > 1)
    if len(rows) > 0.85 * len(clean) and make is faults.hum:  # that would be the room's
        make = faults.unplugged
    if make is faults.hum:
        size = max(size, 6 * scene.hum[1])
    seed, is_shared = rng.integers(1 << 32), dice.chance(0.6)
    unevenness = dice.between(0.005, 0.3)
    # One wave added to much of the cap would be a field.
    is_shared &= make in (*_OFF_THE_SCALP, faults.hum) or len(rows) < 0.3 * len(clean)
    for row in (own for own in rows if own not in scene.planted):
        alike = Dice(np.random.default_rng(seed), dice.sfreq, dice.n)
        others = clean[np.argsort(scene.apart[row])[1:]] if make is faults.crosstalk else clean
        fault = make(alike, clean[row], size, others)
        own = fault.samples
        if len(rows) > 1 and make not in (faults.gain, faults.inverted, faults.dropouts):
            kept = clean[row] * (fault.size is None)
            pickup = np.roll(own - kept, 0 if is_shared else rng.integers(dice.n))
            noise = rng.normal(size=dice.n) * pickup.std() * alike.between(0.002, 0.2)
            own = kept + pickup * (1 + unevenness * rng.uniform(-1, 1))
            own = own + noise * (make in _OFF_THE_SCALP)
        if len(rows) == 1 and not fault.sparse and fault.kind != "dead" and dice.chance(0.1):
            least = min((own - clean[row]).std(), own.std())  # a lesser fault beside it
            own = own + rng.normal(size=dice.n) * least * dice.between(0.1, 0.8)
        data[row] += course * (own - clean[row])
        scene.planted[row] = (fault._replace(kind=_name(fault, clean[row], course)), course)


def _spoil_an_electrode(scene: Scene, data: np.ndarray, pairs: np.ndarray, size: float) -> None:
    """Each bipolar channel that it is part of gets the same, with the electrode's sign."""
    dice, electrode = scene.dice, scene.dice.rng.choice(pairs.ravel())
    make = dice.one_of({faults.hiss: 4, faults.hum: 2, faults.popping: 2, faults.drift: 1})
    size = max(size, 6 * scene.hum[1]) if make is faults.hum else size * dice.between(1, 3)
    fault, course = make(dice, np.zeros(dice.n), size, data), _course_of_fault(dice, is_group=False)
    for row, side in np.argwhere(pairs == electrode).tolist():
        data[row] += (1 - 2 * side) * course * fault.samples
        scene.planted[row] = (fault, course)


def spoiled(scene: Scene) -> np.ndarray:
    """A copy with faults, which `scene.planted` then lists."""
    clean, sfreq = scene.clean, scene.dice.sfreq
    local = np.median(people.usual_sizes(clean - clean.mean(axis=0), sfreq))
    sizes, data = np.minimum(people.usual_sizes(clean, sfreq), 3 * local), clean.copy()
    if scene.is_rare and scene.pairs is not None and scene.dice.chance(0.6):
        _spoil_an_electrode(scene, data, scene.pairs, np.median(sizes))
    for rows, column in _victims(scene):
        _spoil_together(scene, data, rows, column, np.median(sizes[rows]))
    return data


def add_mishaps(scene: Scene, data: np.ndarray) -> None:
    """What befalls pairs or the whole cap, and has a test of its own."""
    dice, count = scene.dice, len(data)
    rng, free = dice.rng, np.setdiff1d(range(count), list(scene.planted))
    for row in rng.choice(free, dice.chance(0.12) * rng.integers(1, 4)) if len(free) > 7 else ():
        group = np.argsort(scene.apart[row])[: dice.one_of({2: 4, 3: 1, 4: 1})]
        if np.isin(group, free).all():
            noise = rng.normal(size=(len(group), dice.n)) * dice.between(0.002, 0.05)
            data[group] = data[group].mean(axis=0) + noise
            scene.unclear[group] = scene.unclear[group].any(axis=0)
    if len(scene.planted) == 2 and dice.chance(0.3):  # a bridge passes a fault on
        first, second = scene.planted
        at_once = np.array_equal(*(own[1] for own in scene.planted.values()))
        if at_once and second == np.argsort(scene.apart[first])[1]:
            data[second] = data[first] + rng.normal(size=dice.n) * dice.between(0.002, 0.05)
    if dice.chance(0.15) and dice.t[-1] > 7:
        during = waves.once(dice, 0.01, 0.3 if dice.chance(0.3) else 0.05) > 0
        sizes = rng.normal(rng.normal(), 1, (count, 1)) * dice.between(8, 300)
        jolt = sizes * waves.smooth_wave(dice, 100).samples[during]
        data[:, during] = 0 if dice.chance(0.3) else data[:, during] + jolt
        scene.unclear |= scene.by_window(during).any(axis=-1)
    if dice.chance(0.03):  # blanked around a stimulation pulse
        every, lasts = dice.rng.integers(1, 4), dice.between(0.02, 0.3)
        offsets = rng.normal(0, dice.between(1, 100), (count, 1))
        data[:, (dice.t + dice.rng.random()) % every < lasts] = offsets
    if dice.chance(0.03) and count > 11:  # the wrong montage
        order = rng.permutation(count) if dice.chance(0.5) else np.roll(range(count), count // 4)
        scene.positions = scene.positions[order]
