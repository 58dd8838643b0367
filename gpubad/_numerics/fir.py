"""Zero-phase FIR filters: designed on the host, applied by overlap-save FFT on the device."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gpubad._backend import Array, Backend

#: What precedes rows and what follows them, or nothing.
Padding = tuple[Array, ...]
# A kernel is checked on these samples and so many times its taps: not all segments hold padding.
_PROBE_SAMPLES, _PROBE_TAPS = 1 << 16, 16


@dataclass(frozen=True, eq=False)
class Fir:
    """Symmetric taps, the exact gain at 0 Hz, and how the ends are padded: "odd" or "edge"."""

    taps: np.ndarray
    dc_gain: float
    padding: str = "odd"

    @property
    def reach(self) -> int:
        return len(self.taps) // 2


def _hamming_highpass(length: int, sfreq: float) -> np.ndarray:
    """Half amplitude at 0.5 Hz, which a length of 3.3 s puts fully in the pass band at 1 Hz."""
    lowpass = np.sinc((np.arange(length) - length // 2) / sfreq) * np.hamming(length)
    taps = -lowpass / lowpass.sum()
    taps[length // 2] += 1.0
    return taps


@lru_cache(maxsize=16)
def mne_highpass(sfreq: float) -> Fir:
    """MNE's default 1 Hz high-pass."""
    return Fir(_hamming_highpass(round(3.3 / (1.0 / (sfreq / 2.0) / 2.0)) | 1, sfreq), 0.0)


@lru_cache(maxsize=16)
def eeglab_highpass(sfreq: float) -> Fir:
    """EEGLAB's 1 Hz high-pass, which MATLAB PREP uses."""
    order = 2 * math.ceil(3.3 / (1.0 / sfreq) / 2)
    return Fir(_hamming_highpass(order + 1, sfreq), 0.0, "edge")


@lru_cache(maxsize=16)
def prep_lowpass(sfreq: float) -> Fir:
    """PREP's 101 frequency-sampled taps (pass 45 Hz, stop 50 Hz), run forward and back."""
    grid = np.arange(513)
    passes, stops = np.round(512 * (np.array([90.0, 100.0]) / sfreq))
    ramp = np.clip((grid - passes) / max(stops - passes, 1.0), 0.0, 1.0)
    response = 1.0 - ramp * ramp * (3.0 - 2.0 * ramp)
    once = np.roll(np.fft.irfft(response), 50)[:101] * np.hamming(101)
    return Fir(np.convolve(once, once[::-1]), float(once.sum() ** 2))


def padding(be: Backend, x: Array, fir: Fir, before: int, after: int, beyond: Array) -> Padding:
    """Where a row is too short to mirror, `beyond` fills the rest."""
    xp = be.xp

    def extension(inward: Array, width: int) -> Array:
        """Padding in outward order, from samples in inward order."""
        lead = inward.shape[:-1]
        if fir.padding == "edge":
            return xp.broadcast_to(inward[..., :1], (*lead, width))
        mirrored = 2 * inward[..., :1] - inward[..., 1:]
        rest = xp.broadcast_to(beyond, (*lead, width - mirrored.shape[-1]))
        return xp.concat([mirrored, rest], axis=-1)

    n, none = x.shape[-1], x[..., :0]
    return (
        xp.flip(extension(x[..., : min(n, before + 1)], before), axis=-1) if before else none,
        extension(xp.flip(x[..., max(0, n - after - 1) :], axis=-1), after) if after else none,
    )


def _padded(be: Backend, x: Array, padding: Padding) -> Array:
    parts = [own for own in (*padding[:1], x, *padding[1:]) if own.shape[-1]]
    return be.xp.concat(parts, axis=-1) if len(parts) > 1 else x


def convolve(
    be: Backend, x: Array, fir: Fir, out: Array | None = None, padding: Padding = ()
) -> Array:
    """Rows lose `reach` samples at each end, their `padding` included.

    `out`, whose samples must be adjacent, may be used to hold the result.
    """
    n = len(fir.taps)
    if not be.fuses("convolve"):
        x, padding = _padded(be, x, padding), ()

    def portable(x: Array, fir: Fir, out: Array | None, padding: Padding) -> Array:
        return _overlap_save(be, _padded(be, x, padding), fir)

    def probe(noise: Callable[..., Array]) -> tuple[Any, ...]:
        ends = noise(1, n // 2), noise(1, n // 3)
        return noise(1, _PROBE_SAMPLES + _PROBE_TAPS * n), fir, None, ends

    filtered = be.fused("convolve", portable, (x, fir, out, padding), probe, n)
    return _exact_where_constant(be, x, padding, filtered, fir)


def _overlap_save(be: Backend, x: Array, fir: Fir) -> Array:
    xp = be.xp
    overlap = len(fir.taps) - 1
    lead, wanted = x.shape[:-1], x.shape[-1] - overlap
    size, segments = _plan(wanted, overlap)
    hop = size - overlap
    filled = xp.concat([x, be.full((*lead, segments * hop - wanted), 0.0)], axis=-1)
    spectra = be.rfft(be.frames(filled, size, hop))
    spectra *= be.upload(_response(fir, size, be.precision))
    valid = be.irfft(spectra, size)[..., overlap:]
    return xp.reshape(valid, (*lead, segments * hop))[..., :wanted]


@lru_cache(maxsize=256)
def _plan(wanted: int, overlap: int) -> tuple[int, int]:
    """The FFT size and segment count of least cost, among sizes that transform fastest."""
    sizes = [factor << power for power in range(5, 26) for factor in (4, 5, 6)]
    plans = [(size, -(-wanted // (size - overlap))) for size in sizes if size > overlap]
    # The square of the logarithm stands for the cache misses of long transforms.
    return min(plans, key=lambda plan: plan[0] * plan[1] * math.log2(plan[0]) ** 2)


@lru_cache(maxsize=32)
def _response(fir: Fir, size: int, precision: str) -> np.ndarray:
    return np.fft.rfft(fir.taps, size).astype(np.result_type(precision, np.complex64))


def _exact_where_constant(
    be: Backend, x: Array, padding: Padding, filtered: Array, fir: Fir
) -> Array:
    """Remove FFT round-off where the input is constant, so that flat stays exactly flat."""
    if not be.on_host:
        return _with_constants(be, _padded(be, x, padding), filtered, fir)
    # Few rows have such a stretch, if any. It holds at least four probes in a row.
    x, whole, *ends = np.atleast_2d(x, filtered, *padding)
    step = max(1, fir.reach // 2)
    probes = _padded(be, x[..., ::step], tuple(own[..., ::step] for own in ends))
    level = probes[..., 1:] == probes[..., :-1]
    rows = np.nonzero(np.any(level[..., :-2] & level[..., 1:-1] & level[..., 2:], axis=-1))
    if len(rows[0]):
        suspect = _padded(be, x[rows], tuple(own[rows] for own in ends))
        whole[rows] = _with_constants(be, suspect, whole[rows], fir)
    return filtered


def _with_constants(be: Backend, x: Array, filtered: Array, fir: Fir) -> Array:
    xp, reach, wanted = be.xp, fir.reach, filtered.shape[-1]
    moved = xp.concat([be.full((*x.shape[:-1], 1), False), x[..., 1:] != x[..., :-1]], axis=-1)
    # Counted through all rows, since a GPU gives each row of a sum one block of threads.
    moves = xp.cumulative_sum(xp.astype(xp.reshape(moved, (-1,)), xp.int32), dtype=xp.int32)
    moves = xp.reshape(moves, x.shape)
    constant = moves[..., 2 * reach :] == moves[..., :wanted]
    return xp.where(constant, x[..., reach : reach + wanted] * fir.dc_gain, filtered)
