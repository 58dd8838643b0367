"""The channels' covariance in chosen windows, summed block by block on the data's device."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, backend_of, formula, on_device_of, widen
from gpubad._common.spans import pieces
from gpubad._engine.recording import MappedSource, Source
from gpubad._numerics.quantiles import middle
from gpubad._numerics.spectra import band_basis
from gpubad._numerics.windows import Windows

#: Errors are measured in this band, which is where most analyses look.
BAND_HZ = (1.0, 45.0)
# Hum and muscle above the band are followed this far.
_HIGHEST_HZ = 125.0
# A block has enough windows for a steady median, and is read so many samples at a time.
_BLOCK_WINDOWS, _READ_SAMPLES = 40, 1 << 18
# A window counts for at most this multiple of a usual one's power: one jolt must not set weights.
_LOUDEST = 6.0


class Sums(NamedTuple):
    """(channels, channels), summed over windows."""

    inside: np.ndarray
    #: Of drift, and of what lies above the band.
    outside: np.ndarray


@lru_cache(maxsize=8)
def _outside(length: int, sfreq: float) -> np.ndarray:
    ramp = np.linspace(-1, 1, length)
    above = band_basis(length, sfreq, (BAND_HZ[1] + 1, _HIGHEST_HZ))
    # Under the taper, each frequency sees its neighbours, so a third of them will do.
    above = np.hstack([own[:, 1::3] for own in np.hsplit(above, 2)]) * np.sqrt(3)
    return np.column_stack([ramp / np.sqrt(length * ramp @ ramp), above])


def values_in(length: int, sfreq: float) -> int:
    """How many numbers the band has in a window."""
    return int(band_basis(length, sfreq, BAND_HZ).shape[1])


def summed(
    source: Source, sfreq: float, windows: Windows, watched: np.ndarray, *, beyond: bool
) -> Sums:
    """The channels in the mask `watched` tell how loud a window is. `outside` needs `beyond`."""
    with on_device_of(source.array):
        home = backend_of(source.array)
        be = backend_of(source.array, "float64") if home.has_float64() else home
        xp, count, among = be.xp, source.shape[1], be.asarray(watched)
        bases = [band_basis(windows.length, sfreq, BAND_HZ)]
        bases += [_outside(windows.length, sfreq)] if beyond else []
        totals = [be.full((count, count), 0.0)] * 2
        reads_apart = isinstance(source, MappedSource) or not source.sequential

        def projected(starts: np.ndarray) -> list[Array]:
            frames = _frames(be, source, starts, windows.length)
            return [be.project(frames, basis) for basis in bases]

        for part in pieces(0, len(windows), _BLOCK_WINDOWS):
            reads = _reads(windows.starts[part], windows.length, count)
            each = zip(*(be.map if reads_apart else map)(projected, reads), strict=True)
            coefficients = [xp.concat(own, axis=1) for own in each]
            weights = _calming(be, coefficients[0], among)[:, None]
            for number, own in enumerate(coefficients):
                totals[number] = totals[number] + be.gram(xp.reshape(own * weights, (count, -1)))
        sums = be.to_host(xp.stack(totals)).astype(float)
        if not np.isfinite(sums).all():
            raise ValueError("The samples are too large to compute with. Check the file's scaling.")
        return Sums(*sums)


def _reads(starts: np.ndarray, length: int, channels: int) -> list[np.ndarray]:
    """The windows that are read together. A gap of one window costs less than another read."""
    most = max(2, _READ_SAMPLES // (channels * length))
    near = np.split(starts, np.flatnonzero(np.diff(starts) > 2 * length) + 1)
    return [own[part] for own in near for part in pieces(0, len(own), most)]


def _frames(be: Backend, source: Source, starts: np.ndarray, length: int) -> Array:
    """(channels, windows, samples)"""
    read = source.read(np.arange(source.shape[1]), int(starts[0]), int(starts[-1]) + length)
    return _levelled(
        be, be.frames_at(widen(read[0, ...], be.precision), starts - starts[0], length)
    )


@formula
def _levelled(be: Backend, x: Array) -> Array:
    """Without offsets, and zero where a sample is missing."""
    xp = be.xp
    x = xp.where(xp.all(xp.isfinite(x), axis=-1, keepdims=True), x, 0.0)
    return be.real(x - x[..., :1])


def _calming(be: Backend, coefficients: Array, watched: Array) -> Array:
    xp, power = be.xp, be.vecdot(coefficients, coefficients)
    usual = middle(be, power)[:, None]
    counted = watched[:, None] & (usual > 0)
    louder = xp.where(counted, power / xp.where(counted, usual, 1.0), 0.0)
    loudness = xp.sum(louder, axis=0) / xp.clip(be.count(counted, axis=0), min=1.0)
    return xp.clip(loudness / _LOUDEST, min=1.0) ** -0.5
