"""Scores `auto` on every row that a new version of it must not lose, beside 865d296's scores.

python -m benchmarks.accuracy.judge [--side tuning] [--store]

Work on the tuning side. The held-out side has other people, systems, faults and activity.
"""

import argparse
import json
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import mne
import numpy as np

from benchmarks import recordings
from benchmarks.accuracy import (
    brain,
    cases,
    further_activity,
    further_faults,
    held_out,
    strange,
    subjects,
)
from benchmarks.accuracy.further_activity import Scene
from benchmarks.accuracy.subjects import Subject
from benchmarks.common import print_table
from gpubad._simulate.faults import Site, plant, usual_size

RELEASE_SCORES = Path(__file__).with_name("scores_865d296.json")
_SEEDS = {"held-out": 3, "tuning": 1}
_OLD_FAULTS = strange.FOR_TUNING | strange.UNSEEN
_STEADY = ("flat", "dead", "loud", "weak", "hiss", "mains", "disconnected", "inverted")
_ON_CONTACTS = ("flat", "dead", "hiss", "mains", "unplugged", "dropouts")
# The names that are right for a kind of fault, where that is not just its own.
_NAMES = {"dropouts": ("dropout",), "weak": ("weak", "dead"), "dead": ("dead", "flat")}
_LONG_MINUTES = 20

#: A row, and the numerator and denominator that are added to it.
Count = tuple[str, float, float]


def _planted_in_caps(side: str, subject: Subject) -> Iterator[Count]:
    raw = recordings.load(subject.name, subjects.SECONDS)
    excused = {*subject.excused, *subject.detect().bads}
    for seed in range(_SEEDS[side]):
        for case in cases.inject(subject.name, raw, set(subject.excused), seed):
            result = subject.detect(case.raw.get_data())
            found, missed, false = cases.count(case, set(result.bads), excused)
            yield f"F1: {case.row}", 2 * found, 2 * found + missed + false
            yield f"- F1: {case.row}: {case.kind}", 2 * found, 2 * found + missed + false
            if case.row not in ("single", "partway"):
                continue
            right = _NAMES.get(case.kind, (case.kind,))
            named = {row for name in right for row in result.by_criterion.get(name, [])}
            for fault in (own for own in case.faults if not own & excused):
                yield "Found and rightly named", bool(fault & named), 1
                yield f"- named: {case.kind}", bool(fault & named), 1


def _missed(
    row: str, subject: Subject, kinds: Mapping[str, strange.Fault], seeds: int
) -> Iterator[Count]:
    """A milder and a grosser channel have each kind."""
    excused = {*subject.excused, *subject.detect().bads}
    free = sorted(set(range(len(subject.data))) - subject.excused)
    for kind, fault in kinds.items():
        for seed in range(seeds):
            rng, data = subject.generator(kind, seed), subject.data.astype(float)
            spoiled = rng.choice(free, 2, replace=False).tolist()
            for channel, severity in zip(spoiled, (np.arange(2) + rng.random()) / 2, strict=True):
                x, sfreq = data[channel].copy(), subject.sfreq
                data[channel] = fault(Site(x, sfreq, usual_size(x, sfreq), severity, rng, 0.0, 0))
            flagged, wanted = set(subject.detect(data).bads), set(spoiled) - excused
            yield f"Missed: {row}", len(wanted - flagged), len(wanted)
            yield f"- missed: {row}: {kind}", len(wanted - flagged), len(wanted)
            yield f"Good channels flagged beside {row}", len(flagged - excused - wanted), 1


def _focal(course: brain.Course, scene: Scene) -> np.ndarray:
    return np.asarray(scene.source(None, 0.14, scene.rng.integers(1, 3)) * course(*scene[1:]))


_OLD_ACTIVITY = {
    kind: (partial(_focal, own), *sizes) for kind, (own, *sizes) in brain.KINDS.items()
}


def _activity(subject: Subject, how: tuple, rng: np.random.Generator) -> np.ndarray:
    assert subject.head is not None
    (make, least, most), times = how, np.arange(subject.data.shape[1]) / subject.sfreq
    size = np.median([usual_size(x, subject.sfreq) for x in subject.data])
    wave = make(Scene(subject.head, times, rng))
    return np.asarray(wave * size * least * (most / least) ** rng.random())


def _blamed(row: str, subject: Subject, kinds: Mapping[str, tuple], seeds: int) -> Iterator[Count]:
    excused = {*subject.excused, *subject.detect().bads}
    for kind, how in kinds.items():
        for seed in range(seeds):
            active = subject.data + _activity(subject, how, subject.generator(kind, seed))
            is_blamed = bool(set(subject.detect(active).bads) - excused)
            yield f"Blamed: {row}", is_blamed, 1
            yield f"- blamed: {row}: {kind}", is_blamed, 1


def _families(side: str, subject: Subject) -> Iterator[Count]:
    seeds = _SEEDS[side]
    yield from _missed("known faults", subject, _OLD_FAULTS, seeds)
    yield from _blamed("known activity", subject, _OLD_ACTIVITY, 3 * seeds)
    yield from _missed("further faults", subject, further_faults.FAULTS, seeds)
    yield from _blamed("further activity", subject, further_activity.ACTIVITY, 3 * seeds)
    if side == "held-out":
        yield from _missed("new faults", subject, held_out.FAULTS, seeds)
        yield from _blamed("new activity", subject, held_out.ACTIVITY, 3 * seeds)


def _edges(side: str, subject: Subject) -> Iterator[Count]:
    free = sorted(set(range(len(subject.data))) - subject.excused)
    for number, kind in enumerate(_STEADY * _SEEDS[side]):
        rng, data = subject.generator("edges", number), subject.data.copy()
        start, row = rng.uniform(3, 25), int(rng.choice(free))
        span = np.array([start, start + rng.uniform(4, 20)])
        part = slice(*np.round(span * subject.sfreq).astype(int))
        plant(data[:, part], subject.sfreq, kind, [row], rng.random(), rng)
        found = np.ravel(subject.detect(data).episodes.get(row, []))
        is_right = len(found) == 2 and np.abs(found - span).max() <= 1
        yield "Episodes right to the second", is_right, 1
        yield f"- episode: {kind}", is_right, 1


def _long(side: str, whole: Subject) -> Iterator[Count]:
    """The recording forwards and backwards by turns. It gets activity in every fourth minute, a
    fault for the last third, and five of some seconds."""
    rng, sfreq = whole.generator("long"), whole.sfreq
    minute, there_and_back = whole.data.shape[1], np.hstack([whole.data, whole.data[:, ::-1]])
    data = np.tile(there_and_back, _LONG_MINUTES // 2)
    before = whole.detect(data)
    kinds = list((held_out.ACTIVITY if side == "held-out" else _OLD_ACTIVITY).values())
    for start in range(0, data.shape[1], 4 * minute):
        data[:, start : start + minute] += _activity(whole, kinds[rng.integers(len(kinds))], rng)
    free = sorted(set(range(len(data))) - whole.excused)
    lasting, *brief = rng.choice(free, 6, replace=False).tolist()
    plant(data[:, -data.shape[1] // 3 :], sfreq, rng.choice(_STEADY), [lasting], rng.random(), rng)
    starts = rng.uniform(0, data.shape[1] / sfreq - 20, len(brief))
    for row, start in zip(brief, starts, strict=True):
        part = data[:, round(start * sfreq) : round((start + rng.uniform(5, 15)) * sfreq)]
        plant(part, sfreq, rng.choice(_STEADY), [row], rng.random(), rng)
    result = whole.detect(data)
    false = len(set(result.bads) - {lasting, *before.bads, *whole.excused})
    found = lasting in result.bads
    yield "Long recordings: F1", 2 * found, 1 + found + false
    for row, start in zip(brief, starts, strict=True):
        spans = result.episodes.get(row, [])
        yield "Long recordings: brief faults found", any(a < start + 3 < b for a, b in spans), 1
    others = set(free) - {lasting, *brief, *before.bads}
    lost = sum(b - a for row in others for a, b in result.episodes.get(row, []))
    yield (
        "Long recordings: good time in episodes, %",
        100 * lost * sfreq,
        len(others) * data.shape[1],
    )


def _untouched(side: str, subject: Subject) -> Iterator[Count]:
    whole = subjects.scalp(subject.name, None)
    result = whole.detect()
    flags = len(set(result.bads) - set(result.by_criterion["bridged"]))
    yield "Untouched: flags, bridges aside", flags, 1
    yield f"- untouched: {subject.name}", flags, 1
    yield "Untouched: unreliable", bool(result.unreliable), 1


def _of_class(row: str, side: str, subject: Subject) -> Iterator[Count]:
    before = set(subject.detect().bads)
    yield f"Untouched: flags, {row}", len(before - subject.excused), 1
    excused, free = (
        before | subject.excused,
        sorted(set(range(len(subject.data))) - subject.excused),
    )
    kinds = _ON_CONTACTS if row == "contacts" else cases.SINGLE_KINDS[:11]
    for kind, seed in ((kind, seed) for kind in kinds for seed in range(_SEEDS[side])):
        rng, data = subject.generator(kind, seed), subject.data.astype(float)
        spoiled = rng.choice(free, max(2, len(free) // 20), replace=False).tolist()
        for channel in spoiled:
            plant(data, subject.sfreq, kind, [channel], rng.random(), rng)
        flagged, wanted = set(subject.detect(data).bads) - excused, set(spoiled) - excused
        for title in (f"F1: {row}", f"- F1: {row}: {kind}"):
            yield title, 2 * len(flagged & wanted), len(flagged) + len(wanted)
    if subject.head is not None:
        yield from _blamed(row, subject, _OLD_ACTIVITY, _SEEDS[side])


def _tasks(side: str) -> Iterator[tuple]:
    for name in recordings.SETS[side]:
        for measure in (_planted_in_caps, _families, _edges, _long, _untouched):
            yield partial(measure, side), subjects.scalp, name
    for name in recordings.MORE[side]:
        yield partial(_untouched, side), subjects.scalp, name
    for row, members in subjects.CLASSES[side].items():
        yield from ((partial(_of_class, row, side), *member) for member in members)


def _run(task: tuple[Callable, Callable, str]) -> list[Count]:
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    measure, make, name = task
    return list(measure(make(name)))


def scores(side: str) -> dict[str, list[float]]:
    """By row, its numerator and denominator. The details begin with a dash."""
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    os.environ["GPUBAD_THREADS"] = "1"
    with ProcessPoolExecutor() as pool:
        for counts in pool.map(_run, _tasks(side)):
            for row, *count in counts:
                totals[row] += count
    return {row: own.round(2).tolist() for row, own in sorted(totals.items())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", choices=list(_SEEDS), default="held-out")
    parser.add_argument("--details", action="store_true", help="also by kind and by recording")
    parser.add_argument("--store", action="store_true", help="this gpubad is 865d296")
    args = parser.parse_args()
    found = scores(args.side)
    stored = json.loads(RELEASE_SCORES.read_text()) if RELEASE_SCORES.exists() else {}
    if args.store:
        stored[args.side] = found
        RELEASE_SCORES.write_text(json.dumps(stored).replace('], "', '],\n"') + "\n")
    rows = []
    for row, now in found.items():
        if args.details or not row.startswith("-"):
            pairs = (stored[args.side][row], now)
            rows.append([row, f"{now[1]:.0f}", *(f"{a / max(b, 1):.3f}" for a, b in pairs)])
    print_table([args.side, "Of", "865d296", "Now"], rows)


if __name__ == "__main__":
    main()
