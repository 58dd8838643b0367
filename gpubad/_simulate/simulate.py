"""A realistic EEG recording with known faults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubad._common.checks import as_items, check_choice, check_fraction, check_number
from gpubad._common.limits import MAX_CHANNELS, MAX_SFREQ, MAX_SIMULATED_SAMPLES
from gpubad._input.quiet import quiet
from gpubad._simulate.faults import CAP_FAULTS, KINDS, PAIRED, plant, plant_pair, spoil_cap
from gpubad._simulate.healthy import even_cap, healthy_eeg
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
        with quiet():
            return mne.io.RawArray(self.data.copy(), info)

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
    faults: Sequence[str] | Mapping[Any, str] | None = None,
    severity: float = 0.6,
    seed: int = 0,
    during: tuple[float, float] | None = None,
    cap_fault: str | None = None,
    average_reference: bool = False,
) -> Simulation:
    """Simulate EEG with 1/f background, alpha, blinks and temporal muscle, and plant faults.

    Parameters
    ----------
    n_channels, sfreq, duration
        The size, in channels, Hz and seconds.
    faults : sequence of str, or mapping from channel to str, optional
        Kinds to plant at random or at given channels: flat, dead, loud, weak, hiss, mains, drift,
        pops, dropouts, clipped, disconnected, inverted, unplugged, floating, swapped (which
        spoils a second channel) and bridged. A key may be a tuple or range of channels that fail
        together. By default one channel in ten gets one; ``()`` gives a healthy recording.
    severity : float
        From 0, mild, to 1, gross.
    seed : int
        The healthy signal depends on the seed and the size only.
    during : (start, stop), optional
        The faults last only for these seconds.
    cap_fault : {"shuffled", "exchanged", "loose_reference"}, optional
        Spoil the whole recording: its inputs in random order, or with their halves
        exchanged; or noise that all channels share. It comes before `faults`.
    average_reference : bool
        Subtract the mean of all channels at the end, faults included.
    """
    check_number("n_channels", n_channels, 1, MAX_CHANNELS, integer=True)
    check_number("sfreq", sfreq, 4, MAX_SFREQ)
    check_number("duration", duration, 8 / sfreq, MAX_SIMULATED_SAMPLES / sfreq / n_channels)
    check_fraction("severity", severity)
    check_number("seed", seed, 0, integer=True)
    rng = np.random.default_rng(seed)
    directions = even_cap(n_channels)
    data = healthy_eeg(rng, directions, sfreq, round(duration * sfreq))
    wanted = _USUAL_FAULTS[: n_channels // 10] if faults is None else faults
    spoiled = data[:, _samples(during, sfreq, duration)]
    if cap_fault is not None:
        check_choice("cap_fault", cap_fault, CAP_FAULTS)
        spoil_cap(spoiled, sfreq, cap_fault, severity, rng, directions)
    planted = _plant_all(spoiled, sfreq, distances(directions), wanted, severity, rng)
    if average_reference:
        data -= data.mean(axis=0)
    names = [f"E{number + 1}" for number in range(n_channels)]
    return Simulation(data, float(sfreq), directions * _HEAD_RADIUS, names, planted)


def _samples(during: Any, sfreq: float, duration: float) -> slice:
    if during is None:
        return slice(None)
    if np.shape(during) != (2,):
        raise ValueError(f"during must be (start, stop) in seconds, got {during!r}.")
    check_number("The start of during", during[0], 0, duration)
    check_number("The stop of during", during[1], during[0] + 8 / sfreq, duration)
    return slice(round(during[0] * sfreq), round(during[1] * sfreq))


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
    keys = wanted if placed else rng.permutation(count)[: len(kinds)].tolist()
    groups = [as_items(key) for key in keys]
    chosen = [channel for group in groups for channel in group]
    for channel in chosen:
        check_number("A channel in faults", channel, 0, count - 1, integer=True)
    if len(set(chosen)) < len(chosen) or not all(groups):
        raise ValueError("Each fault needs channels of its own: none twice, and no empty group.")
    free = ~np.isin(np.arange(count), chosen)
    planted: dict[int, str] = {}
    for group, kind in zip(groups, kinds, strict=True):
        planted |= dict.fromkeys(group, kind)
        if kind not in PAIRED:
            plant(data, sfreq, kind, group, severity, rng)
            continue
        if len(group) > 1 or not free.any():
            raise ValueError(f"A fault of kind {kind!r} must be at one channel, with another free.")
        distance = np.where(free, apart[group[0]], np.nan)
        partner = plant_pair(data, sfreq, kind, group[0], severity, rng, distance)
        free[partner] = False
        planted |= {partner: kind} if kind == "swapped" else {}
    return dict(sorted(planted.items()))
