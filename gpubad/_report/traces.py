"""A stretch of each bad channel beside a good neighbour, as SVG paths."""

from typing import Any

import numpy as np

from gpubad._backend import backend_of, to_numpy
from gpubad._engine.budget import pieces
from gpubad._engine.outcome import Outcome, layout_of_result
from gpubad._engine.recording import Recording
from gpubad._numerics.correlation import correlation_matrix
from gpubad._spatial.geometry import distances
from gpubad._spatial.neighbors import nearest

WIDTH, LANE = 900, 56
_SECONDS, _DRIFT_SECONDS = 8.0, 40.0


def trace_pairs(result: Outcome, recording: Recording) -> dict[int, dict[str, Any]]:
    if recording.source.shape[1:] != (len(result.ch_names), result.n_samples):
        raise ValueError("This result was made from other data than was passed. Detect again.")

    def read(rows: Any, start: int, stop: int) -> np.ndarray:
        return to_numpy(recording.source.read(np.array(rows), start, stop))[0].astype(float)

    companions = _good_neighbors(result, read(range(len(result.ch_names)), *_stretch(result, None)))
    pairs = {}
    for row in result.bads:
        start, stop = _stretch(result, row)
        rows = [row] if companions[row] is None else [row, companions[row]]
        signals = [np.ma.masked_invalid(read([own], start, stop)[0]) for own in rows]
        signals = [(signal - np.ma.median(signal)).filled(np.nan) for signal in signals]
        reach = max(np.nanmax(np.abs(signal), initial=0.0) for signal in signals) or 1.0
        pairs[row] = {
            "lanes": [
                (result.ch_names[own], _path(signal / reach, lane))
                for lane, (own, signal) in enumerate(zip(rows, signals, strict=True))
            ],
            "start": start / result.sfreq,
            "stop": stop / result.sfreq,
            "reach": reach,
        }
    return pairs


def _stretch(result: Outcome, row: int | None) -> tuple[int, int]:
    """Around the channel's longest bad span, or else the middle of the recording."""
    seconds = _DRIFT_SECONDS if row in result.by_criterion.get("drift", []) else _SECONDS
    length = min(result.n_samples, round(seconds * result.sfreq))
    start = (result.n_samples - length) // 2
    if row in result.spans:
        onset, _ = max(result.spans[row], key=lambda span: span[1] - span[0])
        start = min(max(0, round((onset - 2) * result.sfreq)), result.n_samples - length)
    return start, start + length


def _good_neighbors(result: Outcome, sample: np.ndarray) -> list[Any]:
    """For each channel the nearest good one of its type; without positions, the most alike."""
    be, layout = backend_of(sample, "float64"), layout_of_result(result)
    unlike = 2 - np.abs(correlation_matrix(be, np.nan_to_num(sample, posinf=0, neginf=0)))
    apart = distances(layout.positions)
    apart = np.where(
        layout.types[:, None] == layout.types, np.where(np.isnan(apart), unlike, apart), np.inf
    )
    good = ~np.isin(range(len(sample)), [*result.bads, *result.left_out, *result.over_cap])
    found = nearest(be, apart, 1, good)
    return [
        int(index) if filled else None
        for index, filled in zip(found.index[:, 0], found.filled[:, 0], strict=True)
    ]


def _path(signal: np.ndarray, lane: int) -> str:
    """Each pixel column's lowest and highest sample, so that no spike is lost; NaN is a gap."""
    firsts = np.array([part.start for part in pieces(0, len(signal), -(-len(signal) // WIDTH))])
    extremes = np.column_stack([np.fmin.reduceat(signal, firsts), np.fmax.reduceat(signal, firsts)])
    heights = LANE * (lane + 0.5 - 0.48 * extremes)
    steps, pen = [], "M"
    for x, (low, high) in zip(firsts * WIDTH / len(signal), heights, strict=True):
        if not np.isnan(low):
            steps.append(f"{pen}{x:.1f} {low:.1f}V{high:.1f}")
        pen = "M" if np.isnan(low) else "L"
    return "".join(steps)
