"""The monitor's delays, flicker and cost.

python -m benchmarks.live [held-out | tuning]
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import mne
import numpy as np
import psutil

import gpubad
from benchmarks.common import print_machine, print_table
from benchmarks.live.body import blinking, clenching
from benchmarks.recordings import SETS, load
from gpubad._simulate.faults import KINDS, plant, plant_pair
from gpubad._spatial.geometry import distances

_FAULTS = [kind for kind in KINDS if kind != "swapped"]  # which does not happen during a sitting
_ACTS = {"Untouched": None, "With volleys of blinks": blinking, "With a clenched jaw": clenching}
# In seconds: when a fault begins, how long it lasts, and how long it is watched afterwards.
_BEGINS, _LASTS, _AFTERWARDS = (8, 20), 12, 10
_SHOWS, _CLEARS = 4, 6


def play(info: Any, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times of the verdicts, who was bad in each, and which were unreliable."""
    monitor, step, seen = gpubad.Monitor(info), round(info["sfreq"] / 2), []
    for stop in range(step, data.shape[1] + 1, step):
        if (result := monitor.update(data[:, stop - step : stop])) is not None:
            seen.append((stop / info["sfreq"], result.badness >= 1, bool(result.unreliable)))
    return tuple(map(np.array, zip(*seen, strict=True)))


def delays(raw: Any, healthy: np.ndarray, kind: str, rng: Any) -> tuple[float, float]:
    """Until it shows, and until it has cleared for good."""
    sfreq, start, rows = raw.info["sfreq"], rng.uniform(*_BEGINS), [int(rng.choice(healthy))]
    data = raw.get_data(tmax=start + _LASTS + _AFTERWARDS)
    spoiled = data[:, round(start * sfreq) : round((start + _LASTS) * sfreq)]
    if kind == "bridged":
        apart = distances(positions_of(raw))[rows[0]]
        apart[np.setdiff1d(range(len(apart)), np.setdiff1d(healthy, rows))] = np.nan
        rows.append(plant_pair(spoiled, sfreq, kind, rows[0], 1.0, rng, apart))
    else:
        plant(spoiled, sfreq, kind, rows, 1.0, rng)
    times, bad, _ = play(raw.info, data)
    shown = times[bad[:, rows].any(axis=1) & (times > start)] - start
    return (shown[0], max(shown[-1] + 0.5 - _LASTS, 0)) if len(shown) else (np.inf, np.nan)


def positions_of(raw: Any) -> np.ndarray:
    return np.array([own["loc"][:3] for own in raw.info["chs"]])


def count_changes(times: np.ndarray, bad: np.ndarray, whole: gpubad.Result) -> tuple[int, int]:
    """Of the channels that are not bad in the whole recording: all changes, and those that are not
    due to a passing fault which `auto` finds there too."""
    changes = unfounded = 0
    for row in np.setdiff1d(range(bad.shape[1]), whole.bads):
        edges = np.flatnonzero(np.diff(bad[:, row], prepend=False, append=False))
        for first, after in edges.reshape(-1, 2):
            since, until = times[first] - _SHOWS, times[after - 1]
            own = 1 + (after < len(times))
            changes += own
            if not any(a < until and b > since for a, b in whole.episodes.get(row, [])):
                unfounded += own
    return changes, unfounded


def measure(seed: int, name: str) -> tuple[list[Any], list[Any]]:
    """Healthy is what `auto` does not flag in the whole, untouched recording."""
    mne.set_log_level("error")
    raw, rng, flicker = load(name, 120), np.random.default_rng(seed), []
    whole = gpubad.detect(raw)
    healthy = np.setdiff1d(range(len(raw.ch_names)), whole.bads)
    for act in _ACTS.values():
        data = raw.get_data()
        data = act(data, raw.info["sfreq"], positions_of(raw), rng) if act else data
        times, bad, doubted = play(raw.info, data)
        flicker.append((*count_changes(times, bad, whole), np.ptp(times) / 60, doubted.mean()))
    return flicker, [delays(raw, healthy, kind, rng) for kind in _FAULTS]


def print_accuracy(names: tuple[str, ...]) -> None:
    with ProcessPoolExecutor() as pool:
        flicker, waits = map(np.array, zip(*pool.map(measure, range(99), names), strict=True))
    rows = []
    for kind, (shows, clears) in zip(_FAULTS, waits.transpose(1, 2, 0), strict=True):
        in_time = (
            f"{np.sum(shows <= _SHOWS)}",
            f"{np.sum(clears <= _CLEARS)} of {np.isfinite(shows).sum()}",
        )
        times = (f"{np.nanmedian(own):.1f} s, {np.nanmax(own):.1f} s" for own in (shows, clears))
        rows.append(
            [
                kind,
                *(
                    own.replace("inf s", "never")
                    for pair in zip(times, in_time, strict=True)
                    for own in pair
                ),
            ]
        )
    header = ["Shows: median, worst", f"Within {_SHOWS} s, of {len(names)}"]
    print_table(["Fault", *header, "Clears: median, worst", f"Within {_CLEARS} s"], rows)
    rows = []
    for act, (*counts, minutes, doubted) in zip(_ACTS, flicker.transpose(1, 2, 0), strict=True):
        rates = (
            f"{own.sum() / minutes.sum():.1f}, {np.max(own / minutes):.1f}, "
            f"{np.sum(own / minutes > 2)}"
            for own in counts
        )
        rows.append([act, *rates, f"{doubted.mean():.1%}"])
    header = ["Changes a minute: mean, worst, recordings over 2", "Without passing faults"]
    print_table(["Healthy channels", *header, "Time with a doubt"], rows)


def print_cost() -> None:
    rows = []
    for channels, sfreq in ((4, 256), (32, 500), (128, 500), (256, 1000)):
        sim = gpubad.simulate(channels, sfreq, 30)
        monitor = gpubad.Monitor(sim.to_raw().info)
        chunks = np.array_split(sim.data, 30 * 50, axis=1)

        def half_a_minute(monitor: Any = monitor, chunks: Any = chunks) -> float:
            start = time.process_time()
            for chunk in chunks:
                monitor.update(chunk)
            return time.process_time() - start

        load_ = np.median([half_a_minute() for _ in range(3)][1:]) / 30
        rows.append([f"{channels} channels at {sfreq} Hz", f"{load_:.0%}"])
    print_table(["In chunks of 20 ms", "Of one core"], rows)


def print_memory(hours: int = 3) -> None:
    sim = gpubad.simulate(8, 128, 60, faults={2: "hiss"}, during=(20, 40))
    monitor = gpubad.Monitor(sim.to_raw().info)
    for minute in range(1, 60 * hours + 1):
        monitor.update(sim.data)
        if minute == 5 or minute % 60 == 0:
            resident = psutil.Process().memory_info().rss
            print(f"Resident memory after {minute} minutes: {resident / 1e6:.1f} MB", flush=True)


if __name__ == "__main__":
    mne.set_log_level("error")
    print_machine()
    print_accuracy(SETS[sys.argv[1] if sys.argv[1:] else "held-out"])
    print_cost()
    print_memory()
