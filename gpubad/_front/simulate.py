"""A realistic EEG recording with known faults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubad._common.checks import as_items, check_choice, check_fraction, check_number
from gpubad._common.limits import MAX_CHANNELS, MAX_SFREQ, MAX_SIMULATED_SAMPLES
from gpubad._front.faults import KINDS, PAIRED, pink, plant, shaped_noise
from gpubad._spatial.geometry import distances

_HEAD_RADIUS = 0.095
_USUAL_FAULTS = ("flat", "loud", "hiss", "disconnected", "pops", "mains", "dropouts", "drift")


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What `simulate` returns.

    Attributes
    ----------
    data : ndarray (channels, samples)
        In volts.
    sfreq : float
    positions : ndarray (channels, 3)
        In metres; x is right, y is forward, z is up.
    ch_names : list of str
    faults : dict
        The kind of fault in each spoiled channel.
    """

    data: np.ndarray
    sfreq: float
    positions: np.ndarray
    ch_names: list[str]
    faults: dict[int, str]

    @property
    def bads(self) -> list[int]:
        return sorted(self.faults)

    def to_raw(self) -> Any:
        """A copy as an MNE Raw with its montage."""
        import mne

        info = mne.create_info(self.ch_names, self.sfreq, "eeg")
        sites = dict(zip(self.ch_names, self.positions, strict=True))
        info.set_montage(mne.channels.make_dig_montage(sites, coord_frame="head"))
        return mne.io.RawArray(self.data.copy(), info, verbose="error")

    def __repr__(self) -> str:
        channels, samples = self.data.shape
        return (
            f"<Simulation: {channels} channels, {samples / self.sfreq:g} s, faults {self.faults}>"
        )


def simulate(
    n_channels: int = 64,
    sfreq: float = 250.0,
    duration: float = 60.0,
    *,
    faults: Sequence[str] | Mapping[int, str] | None = None,
    severity: float = 0.6,
    seed: int = 0,
) -> Simulation:
    """Simulate EEG with 1/f background, alpha, blinks and temporal muscle, and plant faults.

    Parameters
    ----------
    n_channels, sfreq, duration
        The size, in channels, Hz and seconds.
    faults : sequence of str, or mapping from channel to str, optional
        Kinds to plant at random or at given channels: flat, dead, loud, weak, hiss, mains, drift,
        pops, dropouts, clipped, disconnected, inverted, swapped (which spoils a second channel)
        and bridged. By default one channel in ten gets one; ``()`` gives a healthy recording.
    severity : float
        From 0, mild, to 1, gross.
    seed : int
        The healthy signal depends on the seed and the size only.
    """
    check_number("n_channels", n_channels, 1, MAX_CHANNELS, integer=True)
    check_number("sfreq", sfreq, 4, MAX_SFREQ)
    check_number("duration", duration, 8 / sfreq, MAX_SIMULATED_SAMPLES / sfreq / n_channels)
    check_fraction("severity", severity)
    check_number("seed", seed, 0, integer=True)
    rng = np.random.default_rng(seed)
    directions = _cap(n_channels)
    data = _healthy(rng, directions, sfreq, round(duration * sfreq))
    wanted = _USUAL_FAULTS[: n_channels // 10] if faults is None else faults
    planted = _plant_all(data, sfreq, distances(directions), wanted, severity, rng)
    names = [f"E{number + 1}" for number in range(n_channels)]
    return Simulation(data, float(sfreq), directions * _HEAD_RADIUS, names, planted)


def _cap(count: int, lowest: float = -0.15) -> np.ndarray:
    """Evenly spread unit vectors from the vertex to just under the equator."""
    step = np.arange(count)
    z = 1 - (step + 0.5) / count * (1 - lowest)
    angle = step * np.pi * (3 - np.sqrt(5))
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )


def _patch(directions: np.ndarray, centre: Sequence[float], width: float) -> np.ndarray:
    """A smooth bump on the scalp, as a column."""
    cosine = directions @ (np.array(centre) / np.linalg.norm(centre))
    return np.asarray(np.exp((cosine - 1) / width**2)[:, None])


def _healthy(rng: np.random.Generator, directions: np.ndarray, sfreq: float, n: int) -> np.ndarray:
    def noise(rows: int, amplitude: Any) -> np.ndarray:
        return shaped_noise(rng, rows, n, sfreq, amplitude)

    def swell(rows: int) -> np.ndarray:
        return noise(rows, lambda f: (f > 0) / (1 + (f / 0.3) ** 4))

    # Cortical patches of several widths, blurred by the skull, against a distant reference.
    centres = _cap(96, lowest=-0.5)
    widths = rng.uniform(0.3, 0.9, len(centres))
    fields = np.hstack([_patch(directions, c, w) * w for c, w in zip(centres, widths, strict=True)])
    fields *= 14 / np.sqrt(np.mean(np.sum(fields**2, axis=1)))
    maps, courses = [fields], [noise(len(centres), pink)]

    for side in (-1, 1):
        maps.append(12 * _patch(directions, (0.4 * side, -1, 0.3), 0.55))
        courses.append(noise(1, lambda f: np.exp(-((f - 10) ** 2))) * np.exp(0.3 * swell(1)))
        maps.append(5 * _patch(directions, (side, 0.1, -0.1), 0.3))
        muscle = noise(1, lambda f: f**2 / (900 + f**2) / (1 + (f / 120) ** 2))
        courses.append(muscle * np.exp(0.6 * swell(1)))

    blinks = np.zeros(n)
    onsets = np.cumsum(rng.uniform(1.5, 6.5, int(n / sfreq) + 1) * sfreq).astype(int)
    blinks[onsets[onsets < n]] = 1.0
    maps.append(170 * _patch(directions, (0, 1, -0.15), 0.5))
    courses.append(np.convolve(blinks, np.hanning(int(0.35 * sfreq) + 3))[None, :n])

    maps.append(rng.uniform(0.6, 1.4, (len(directions), 1)))
    courses.append(np.sin(2 * np.pi * 50 * np.arange(n) / sfreq)[None] * (sfreq > 100))

    data = np.hstack(maps) @ np.vstack(courses)
    for row in data:  # a row at a time, to need no second array of this size
        own = noise(1, lambda f: pink(f) + 0.02)[0] * rng.uniform(1.2, 2.2)
        row[:] = (row * rng.uniform(0.95, 1.05) + own) * 1e-6
    return np.asarray(data)


def _plant_all(
    data: np.ndarray,
    sfreq: float,
    apart: np.ndarray,
    wanted: Any,
    severity: float,
    rng: np.random.Generator,
) -> dict[int, str]:
    count = len(data)
    placed = isinstance(wanted, Mapping)
    kinds = list(wanted.values()) if placed else as_items(wanted)
    for kind in kinds:
        check_choice("fault", kind, KINDS)
    if len(kinds) + sum(kind in PAIRED for kind in kinds) > count:
        raise ValueError(f"{count} channels are too few for these faults. Plant fewer.")
    channels = list(wanted) if placed else rng.permutation(count)[: len(kinds)].tolist()
    for channel in channels:
        check_number("A channel in faults", channel, 0, count - 1, integer=True)
    free = ~np.isin(np.arange(count), channels)
    planted: dict[int, str] = {}
    for channel, kind in zip(channels, kinds, strict=True):
        touched = plant(
            data, sfreq, kind, channel, severity, rng, np.where(free, apart[channel], np.nan)
        )
        free[touched] = False
        planted |= dict.fromkeys(touched if kind == "swapped" else touched[:1], kind)
    return dict(sorted(planted.items()))
