"""Signals and spectra as SVG paths, with their scales in words."""

from typing import NamedTuple

import numpy as np

from gpubad._common.spans import pieces
from gpubad._common.units import plausible_amplitudes

WIDTH, LANE, SPECTRUM_HEIGHT = 900, 56, 130
# Above this, nothing of interest to a bad channel happens.
_HIGHEST_HZ = 130.0
# The spectrum shows this many decibels below its peak.
_RANGE_DB = 60


class Lane(NamedTuple):
    label: str
    path: str
    #: "bad", "good" or "difference"
    role: str


class Spectrum(NamedTuple):
    lanes: list[Lane]
    #: (x, Hz)
    ticks: list[tuple[float, int]]
    decibels: int


def amplitude_in_words(
    size: float, ch_type: str, si_per_unit: float, known: bool, usual: float
) -> str:
    """`usual` is a good channel's size. If that fits the assumed SI units, they are taken."""
    low, high = plausible_amplitudes(ch_type)
    if not known and not low <= usual * si_per_unit <= high:
        return f"{size:.3g} in the file's own units"
    factor, unit = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm"), "csd": (1e3, "mV/m²")}.get(
        ch_type, (1e6, "µV")
    )
    shown = size * si_per_unit * factor
    return f"{shown:,.0f} {unit}" if shown >= 10 else f"{shown:.2g} {unit}"


def trace_path(signal: np.ndarray, lane: int) -> str:
    """Each pixel column's lowest and highest sample, so that no spike is lost; NaN is a gap."""
    firsts = np.array([part.start for part in pieces(0, len(signal), -(-len(signal) // WIDTH))])
    extremes = np.column_stack([np.fmin.reduceat(signal, firsts), np.fmax.reduceat(signal, firsts)])
    heights = LANE * (lane + 0.5 - 0.48 * extremes)
    steps, pen = [], "M"
    for x, (low, high) in zip(
        (firsts * WIDTH / len(signal)).tolist(), heights.tolist(), strict=True
    ):
        drawn = low == low
        if drawn:
            steps.append(f"{pen}{x:.1f} {low:.1f}V{high:.1f}")
        pen = "L" if drawn else "M"
    return "".join(steps)


def spectrum_of(signals: np.ndarray, sfreq: float, lanes: list[Lane]) -> Spectrum | None:
    """Mean power over seconds, for the rows of `signals` that `lanes` name."""
    length = min(signals.shape[1], round(sfreq))
    freqs = np.fft.rfftfreq(length, 1 / sfreq)
    shown = (freqs > 0) & (freqs <= _HIGHEST_HZ)
    if shown.sum() < 2:
        return None
    frames = np.nan_to_num(signals[:, : signals.shape[1] // length * length])
    frames = frames.reshape(len(signals), -1, length)
    frames = (frames - frames.mean(axis=-1, keepdims=True)) * np.hanning(length)
    level = 10 * np.log10(np.mean(np.abs(np.fft.rfft(frames)) ** 2, axis=1)[:, shown] + 1e-300)
    decibels = int(min(_RANGE_DB, np.ceil(np.ptp(level) / 10 + 0.01) * 10))
    heights = np.clip((level.max() - level) / decibels, 0, 1) * (SPECTRUM_HEIGHT - 4) + 2
    top = freqs[shown][-1]
    places = (freqs[shown] / top * WIDTH).tolist()
    return Spectrum(
        [
            lane._replace(
                path="M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in zip(places, own, strict=True))
            )
            for lane, own in zip(lanes, heights.tolist(), strict=True)
        ],
        [(hz / top * WIDTH, hz) for hz in range(10, int(top), 10)],
        decibels,
    )
