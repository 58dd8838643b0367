"""The healthy recordings that examples start from: real ones, and simulated heads."""

from dataclasses import dataclass, replace
from functools import cache

import mne
import numpy as np
import scipy.signal

from benchmarks import heads, recordings
from benchmarks.accuracy import subjects
from benchmarks.training.waves import Dice
from gpubad._simulate.healthy import even_cap, healthy_eeg
from gpubad._spatial.geometry import distances

# These are of the tuning side and not trained on, so that tuning sees some strangers. The licence
# of the last does not allow it anyway.
_SPARED = ("S022R03.edf", "other-systems/Subject20_1.edf", "eeglab_data.set")
SCALP = [
    own for own in (*recordings.SETS["tuning"], *recordings.MORE["tuning"]) if own not in _SPARED
]
FILES = [*SCALP, "other-systems/muse.csv", "other-systems/ecog.edf"]
CREDITS = (
    "EEG Motor Movement/Imagery 1.0.0 (Schalk et al. 2004; PhysioNet, Goldberger et al. 2000), "
    "ODC-By 1.0",
    "EEG During Mental Arithmetic Tasks (Zyma et al. 2019; PhysioNet), ODC-By 1.0",
    "Emotiv recordings at rest (Sareen et al. 2020, Mendeley Data), CC BY 4.0",
    "Neonatal-EEG-Analysis (Stevenson), MIT",
    "muse-lsl's example data, BSD",
    "MNE-Python's miscellaneous data, BSD",
)
_MONTAGES = ("biosemi128", "biosemi160", "GSN-HydroCel-128", "easycap-M1", "colin27_1005")
_HELMETS = (("neuromag", "mag"), ("neuromag", "grad"), ("ctf151", "mag"))
_RATES = (100, 128, 128, 160, 200, 250, 256, 256, 500)


@dataclass(frozen=True)
class Person:
    #: (channels, samples), of about unit size.
    data: np.ndarray
    sfreq: float
    head: heads.Head | None
    ch_type: str = "eeg"
    #: (channels, seconds): where 865d296 found a fault, so that the label is unclear.
    unclear: np.ndarray | None = None


def usual_sizes(data: np.ndarray, sfreq: float) -> np.ndarray:
    """Each row's SD within a usual second."""
    second = min(data.shape[1], round(sfreq))
    seconds = data[:, : data.shape[1] // second * second].reshape(len(data), -1, second)
    return np.asarray(np.median(seconds[:, :: max(1, seconds.shape[1] // 8)].std(axis=-1), axis=-1))


def _at_rates(person: Person) -> list[Person]:
    """At its own rate or at 250 Hz, and at another."""
    data = person.data - person.data.mean(axis=1, keepdims=True)
    data /= np.median(usual_sizes(data, person.sfreq))
    sfreq = round(person.sfreq)
    rates = (250, 128, 500) if sfreq > 400 else (sfreq, sfreq, 256 if sfreq < 250 else 128)
    each = (scipy.signal.resample_poly(data, rate, sfreq, axis=1, padtype="line") for rate in rates)
    pairs = zip(each, rates, strict=True)
    return [replace(person, data=own.astype(np.float32), sfreq=rate) for own, rate in pairs]


@cache
def real(name: str) -> list[Person]:
    if name.endswith("ecog.edf"):
        contacts = subjects.contacts("ecog.edf")
        return _at_rates(Person(contacts.data, contacts.sfreq, None, "ecog"))
    raw, known = recordings.load(name), subjects.known().get(name, {"bad": [], "episodes": {}})
    unclear = np.zeros((len(raw.ch_names), int(raw.times[-1]) + 2), bool)
    unclear[np.isin(raw.ch_names, known["bad"])] = True
    for channel, spans in known["episodes"].items():
        for start, stop in spans:
            unclear[raw.ch_names.index(channel), max(start - 1, 0) : stop + 1] = True
    head = heads.under_cap(heads.positions_of(raw.info))
    return _at_rates(Person(raw.get_data(), raw.info["sfreq"], head, "eeg", unclear))


@cache
def _under_montage(name: str) -> heads.Head:
    return heads.under_montage(name)


def load_all() -> None:
    """Before worker processes start, so that they share it."""
    mne.set_log_level("error")
    for name in FILES:
        real(name)
    for name in _MONTAGES:
        _under_montage(name)
    for helmet in _HELMETS:
        heads.under_helmet(*helmet)


def _some_of(rng: np.random.Generator, positions: np.ndarray, count: int) -> np.ndarray:
    """Mostly spread over the head, and now and then around one place."""
    apart, rows = distances(positions), [int(rng.integers(len(positions)))]
    if rng.random() < 0.08:
        return np.sort(np.argsort(apart[rows[0]])[:count])
    away, jitter = apart[rows[0]] + 1e-6, rng.uniform(0.6, 1, len(positions))
    for _ in range(count - 1):
        away[rows[-1]] = -1
        rows.append(int(np.argmax(away * jitter)))
        away = np.minimum(away, apart[rows[-1]] + 1e-6)
    return np.sort(rows)


def _cut(rng: np.random.Generator, whole: Person, count: int, seconds: float) -> Person | None:
    n = round(seconds * whole.sfreq)
    if len(whole.data) < count or whole.data.shape[1] < n:
        return None
    start = int(rng.integers(whole.data.shape[1] - n + 1))
    if whole.head is None:
        rows = rng.integers(len(whole.data) - count + 1) + np.arange(count)
        return replace(whole, data=whole.data[rows, start : start + n])
    rows, first = _some_of(rng, whole.head.positions, count), round(start / whole.sfreq)
    unclear = whole.unclear[rows, first : first + int(np.ceil(seconds))]
    data = whole.data[rows, start : start + n]
    return replace(whole, data=data, head=whole.head.picked(rows), unclear=unclear)


def _recorded(rng: np.random.Generator, count: int, seconds: float) -> Person | None:
    names = [own for own in FILES[:-1] if len(real(own)[0].data) >= count]
    if not names:
        return None
    # The other systems have fewer files, and each counts for more.
    shares = np.array([1 if own.startswith("S0") else 2.5 for own in names])
    name = names[rng.choice(len(names), p=shares / shares.sum())]
    person = _cut(rng, real(name)[rng.integers(3)], count, seconds)
    return _varied(rng, person) if person and rng.random() < 0.5 else person


def _varied(rng: np.random.Generator, person: Person) -> Person:
    """With another spectrum, so that the few real people are not learned by heart."""
    dice = Dice(rng, person.sfreq, person.data.shape[1])
    gains = np.interp(np.log(dice.hertz), np.linspace(-1, 4.5, 7), rng.normal(0, 0.35, 7))
    line = np.linspace(person.data[:, 0], person.data[:, -1], dice.n, axis=1)
    data = dice.filtered(person.data - line, np.exp(gains).astype(np.float32)) + line
    return replace(person, data=data)


def _contacts(dice: Dice, count: int) -> Person:
    """Shafts along which neighbours share some of their signal, and sizes differ much."""
    rng = dice.rng
    slopes = rng.uniform(0.9, 1.6) + rng.normal(0, 0.12, (count + 1, 1))
    knees = dice.between(1, 12) * np.exp(rng.normal(0, 0.4, (count + 1, 1)))
    own = heads.coloured(rng, (knees + dice.hertz) ** -slopes, dice.n)
    places = np.cumsum(np.where(rng.random(count) < 0.12, 20, rng.uniform(0.5, 1.5, count)))
    data = np.exp(-np.abs(places[:, None] - places) / dice.between(0.3, 3)) @ own[1:]
    data = data * np.exp(rng.normal(0, 0.45, (count, 1))) + own[0] * rng.uniform(0, 1)
    data += dice.noise(np.ones_like(dice.hertz), count) * dice.between(0.003, 0.05)
    return Person(data / np.median(data.std(axis=1)), dice.sfreq, None, "ecog")


def _with_noisy_sensors(rng: np.random.Generator, count: int, seconds: float) -> Person:
    """On planar gradiometers and cheap amplifiers, healthy sensors have as much noise as signal."""
    person = _anyone(rng, count, seconds, helmets=90)
    dice, is_meg = Dice(rng, person.sfreq, person.data.shape[1]), person.ch_type in ("mag", "grad")
    sizes = np.exp(np.clip(rng.normal(0, 0.2 if is_meg else 0.3, (2, count, 1)), -0.6, 0.6))
    floor = dice.noise(1 + dice.between(0.1, 10) / (1 + dice.hertz), count)
    data = person.data + floor * sizes[0] * (
        dice.between(0.3, 2) if is_meg else dice.between(0.1, 0.6)
    )
    wander = dice.noise(1 / (1 + (dice.hertz / dice.between(0.03, 0.2)) ** 2), count)
    data += wander * sizes[1] ** 2 * dice.between(0.5, 5) * dice.chance(0.5)
    return replace(person, data=data / np.median(usual_sizes(data, person.sfreq)))


def someone(rng: np.random.Generator, count: int, seconds: float) -> Person:
    return (_with_noisy_sensors if rng.random() < 0.15 else _anyone)(rng, count, seconds)


def _anyone(rng: np.random.Generator, count: int, seconds: float, helmets: float = 4) -> Person:
    sfreq = int(rng.choice(_RATES))
    dice = Dice(rng, sfreq, round(seconds * sfreq))
    source = dice.one_of(
        {"real": 70, "cap": 19, "plain": 5, "helmet": helmets * (count > 12), "depth": 7}
    )
    source = "plain" if count > 256 else source
    if source == "real" and (person := _recorded(rng, count, seconds)):
        return person
    if source == "depth":
        person = _cut(rng, real(FILES[-1])[rng.integers(3)], count, seconds)
        return person if person and dice.chance(0.6) else _contacts(dice, count)
    if source == "plain":  # as `gpubad.simulate` makes it
        directions = even_cap(count)
        data = healthy_eeg(rng, directions, sfreq, dice.n)
        head = heads.under_cap(directions * heads.RADIUS) if count > 3 else None
        return Person(data / np.median(usual_sizes(data, sfreq)), sfreq, head)
    choices = [(_under_montage(name), "eeg") for name in _MONTAGES]
    helmets = [(heads.under_helmet(*own), own[1]) for own in _HELMETS] * (source == "helmet")
    fitting = (
        [own for own in each if len(own[0].positions) >= count] for each in (helmets, choices)
    )
    choices = next(filter(None, fitting))
    head, ch_type = choices[rng.integers(len(choices))]
    head = head.picked(_some_of(rng, head.positions, count))
    return Person(
        heads.at_rest(head, sfreq, dice.n, rng, round(dice.between(25, 130))), sfreq, head, ch_type
    )
