"""Simulated heads: the lead fields of EEG caps and MEG helmets, and a resting cortex."""

from dataclasses import dataclass, replace
from functools import cache

import mne
import numpy as np
import scipy.fft

from gpubad._simulate.healthy import even_cap
from gpubad._spatial.geometry import fit_origin

RADIUS = 0.09
#: Where the dipoles lie as seen from the centre, and at which shares of the radius.
DIRECTIONS = even_cap(500, lowest=-0.4)
_DEPTHS = (0.55, 0.72, 0.83)


@dataclass(frozen=True)
class Head:
    #: (channels, 3), in metres.
    positions: np.ndarray
    #: (depths, channels, dipoles, 3)
    lead_field: np.ndarray

    def picked(self, rows: np.ndarray) -> "Head":
        return replace(self, positions=self.positions[rows], lead_field=self.lead_field[:, rows])

    def patch(
        self, towards: np.ndarray, width: float, depth: int, tilt: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The field of a patch of cortex, whose `width` is in radians. `tilt` is added to the
        dipoles' outward direction, as in a sulcus."""
        cosine = DIRECTIONS @ towards / np.linalg.norm(towards)
        weights = np.exp((cosine - cosine.max()) / width**2)
        moments = (weights[:, None] * (DIRECTIONS + tilt)).astype(np.float32)
        return np.asarray(self.lead_field[depth].reshape(len(self.positions), -1) @ moments.ravel())


def _lead_field(info: mne.Info, centre: np.ndarray, radius: float, *, meg: bool) -> np.ndarray:
    sphere = mne.make_sphere_model(centre, None if meg else radius)
    places = np.vstack([DIRECTIONS * radius * depth + centre for depth in _DEPTHS])
    outward = np.tile(DIRECTIONS, (len(_DEPTHS), 1))
    sources = mne.setup_volume_source_space(pos={"rr": places, "nn": outward})
    forward = mne.make_forward_solution(info, None, sources, sphere, meg=meg, eeg=not meg)
    gains = forward["sol"]["data"].reshape(-1, len(_DEPTHS), len(DIRECTIONS), 3)
    return np.ascontiguousarray(gains.swapaxes(0, 1) / np.abs(gains).max(), np.float32)


def under_cap(positions: np.ndarray) -> Head:
    """MNE's four-layer sphere, with the electrodes moved onto it."""
    return Head(positions, _under_cap(positions.tobytes()))


@cache
def _under_cap(stored: bytes) -> np.ndarray:
    positions = np.frombuffer(stored).reshape(-1, 3)
    directions = positions - fit_origin(positions)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    info = mne.create_info(len(positions), 100, "eeg")
    sites = dict(zip(info.ch_names, directions * RADIUS, strict=True))
    info.set_montage(mne.channels.make_dig_montage(sites, coord_frame="head"))
    return _lead_field(info, np.zeros(3), RADIUS, meg=False)


def under_montage(name: str) -> Head:
    montage = mne.channels.make_standard_montage(name)
    info = mne.create_info(montage.ch_names, 100, "eeg").set_montage(montage)
    return under_cap(positions_of(info))


def positions_of(info: mne.Info) -> np.ndarray:
    return np.array([channel["loc"][:3] for channel in info["chs"]])


@cache
def under_helmet(system: str, ch_type: str) -> Head:
    info = mne.channels.read_meg_canonical_info(system)
    return in_helmet(mne.pick_info(info, mne.pick_types(info, meg=ch_type)))


def in_helmet(info: mne.Info) -> Head:
    """A head that fills the helmet of these sensors, to within 2 cm."""
    info, positions = info.copy(), positions_of(info)
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    centre = fit_origin(positions)
    radius = np.linalg.norm(positions - centre, axis=1).min() - 0.01
    return Head(positions, _lead_field(info, centre, radius, meg=True))


def coloured(rng: np.random.Generator, amplitudes: np.ndarray, n: int) -> np.ndarray:
    """Gaussian rows of `n` samples and unit SD, with these amplitude spectra."""
    shape = (*amplitudes.shape[:-1], 2 * amplitudes.shape[-1])
    white = rng.standard_normal(shape, np.float32).view(np.complex64)
    noise = scipy.fft.irfft(white * amplitudes.astype(np.float32), n)
    return np.asarray(noise / (noise.std(axis=-1, keepdims=True) + 1e-30))


def at_rest(
    head: Head, sfreq: float, n: int, rng: np.random.Generator, sources: int = 120
) -> np.ndarray:
    """(channels, n), of about unit size: patches with falling spectra, alpha, and sensor noise."""
    hertz = np.fft.rfftfreq(n, 1 / sfreq)
    falling = (rng.uniform(0.2, 2) + hertz) ** -rng.uniform(0.6, 1.3)
    alpha = np.exp(-(((hertz - rng.uniform(8, 12)) / rng.uniform(0.5, 1.5)) ** 2))
    alpha *= np.interp(10, hertz, falling) * rng.uniform(0, 8)

    places = DIRECTIONS[rng.choice(len(DIRECTIONS), sources)]
    widths = rng.uniform(0.05, rng.uniform(0.15, 0.7), (sources, 1))
    weights = np.exp((places @ DIRECTIONS.T - 1) / widths**2) / widths
    ways = DIRECTIONS + rng.normal(0, rng.uniform(0.3, 1.2), (sources, 1, 3))
    moments = (weights[..., None] * ways).reshape(sources, -1).astype(np.float32)
    fields = head.lead_field[rng.integers(1, 3)].reshape(len(head.positions), -1) @ moments.T
    fields *= np.exp(rng.normal(0, 0.35, sources)).astype(np.float32)

    posterior = np.exp(1.5 * (places @ [0, -0.9, 0.4] - 1)) * rng.uniform(0, 2, sources)
    data = fields @ coloured(rng, falling + posterior[:, None] * alpha, n)
    data /= np.median(data.std(axis=1))
    floor = falling * rng.uniform(0, 1) + np.interp(rng.uniform(2, 30), hertz, falling)
    sizes = np.exp(rng.uniform(np.log(0.02), np.log(0.3)) + rng.normal(0, 0.25, (len(data), 1)))
    return np.asarray(data + sizes * coloured(rng, np.tile(floor, (len(data), 1)), n))
