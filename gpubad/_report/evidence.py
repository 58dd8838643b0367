"""The report's entries: each bad channel, group or near miss, with what shows its fault."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend import backend_of, on_device_of, to_numpy
from gpubad._engine.outcome import Outcome, at_rate, layout_of_result
from gpubad._engine.recording import Recording
from gpubad._numerics.correlation import correlation_matrix
from gpubad._report.lanes import WIDTH, Lane, Spectrum, amplitude_in_words, spectrum_of, trace_path
from gpubad._report.wording import criteria_of, near_misses
from gpubad._spatial.geometry import distances
from gpubad._spatial.neighbors import nearest

_SECONDS, _DRIFT_SECONDS = 8.0, 40.0
# A stretch begins this long before an episode, so that the change is seen.
_LEAD_SECONDS = 3.0
_MOST_MEMBERS = 4
_SAME_SIGNAL = ("bridged", "duplicate")
_SPECTRAL = ("mains", "hiss", "hf_noise", "muscle", "psd", "snr")


class Picture(NamedTuple):
    lanes: list[Lane]
    start: float
    stop: float
    reach: str
    #: (x, width) of the episodes in view.
    shaded: list[tuple[float, float]]
    spectrum: Spectrum | None


@dataclass
class Entry:
    #: The channels that it is about, each with a tick box.
    rows: list[int]
    criteria: list[str]
    #: With them in a bridge or a copy, and not bad.
    partners: list[int]
    picture: Picture | None = None


def entries(result: Outcome, recording: Recording | None) -> tuple[list[Entry], list[Entry]]:
    """Those for the bad channels, and those for the near misses."""
    bad, done = [], set[int]()
    for row in (row for row in result.bads if row not in done):
        criteria = criteria_of(result, row)
        groups = (own for name in criteria for own in result.groups.get(name, []) if row in own)
        members = [own for own in next(groups, [row]) if own not in done]
        rows = [own for own in members if set(criteria) & set(criteria_of(result, own))]
        done.update(rows)
        bad.append(Entry(rows, criteria, [own for own in members if own not in rows]))
    near = [Entry([row], [], []) for row in near_misses(result)]
    if recording is not None and (bad or near):
        painter = _Painter(result, recording)
        for entry in (*bad, *near):
            entry.picture = painter.picture(entry)
    return bad, near


class _Painter:
    def __init__(self, result: Outcome, recording: Recording) -> None:
        self.result = at_rate(result, recording.sfreq, recording.source.shape[2])
        self.source = recording.source
        if self.source.shape[1] != len(result.ch_names):
            raise ValueError("This result was made from other data than was passed. Detect again.")
        middle = self.read(range(len(result.ch_names)), *worst_stretch(self.result, None, []))
        self.companions = _good_neighbors(result, middle)

    def read(self, rows: Any, start: int, stop: int) -> np.ndarray:
        distinct, order = np.unique(rows, return_inverse=True)
        with on_device_of(self.source.array):
            x = to_numpy(self.source.read(distinct, start, stop))[0].astype(float)[order]
        return about_the_median(x)

    def picture(self, entry: Entry) -> Picture:
        result, row = self.result, entry.rows[0]
        start, stop = worst_stretch(result, row, entry.criteria)
        same = (
            bool(set(entry.criteria) & set(_SAME_SIGNAL)) and len(entry.rows + entry.partners) > 1
        )
        others = entry.partners[:1] if same else [self.companions[row]]
        rows = [*entry.rows[:_MOST_MEMBERS], *(own for own in others if own is not None)]
        signals = self.read(rows, start, stop)
        lanes = [
            Lane(result.ch_names[own], "", "bad" if own in entry.rows else "good") for own in rows
        ]
        usual = float(np.std(np.nan_to_num(signals[-1])))
        spectrum = None
        if set(entry.criteria) & set(_SPECTRAL):
            # For a passing fault, from its beginning on.
            skipped = round(_LEAD_SECONDS * result.sfreq) * (
                row in result.spans and stop - start > 2 * _LEAD_SECONDS * result.sfreq
            )
            spectrum = spectrum_of(signals[:, skipped:], result.sfreq, lanes)
        if same:
            signals = np.vstack([signals, signals[0] - signals[-1]])
            lanes.append(Lane("difference", "", "difference"))
        reach = float(np.nanmax(np.abs(signals), initial=0.0)) or usual or 1.0
        passing = result.spans.get(row, []) if row in result.bads else result.episodes.get(row, [])
        edges = np.clip(
            (np.reshape(passing, (-1, 2)) * result.sfreq - start) / (stop - start), 0, 1
        )
        said = result.parameters
        return Picture(
            [
                own._replace(path=trace_path(x / reach, n))
                for n, (own, x) in enumerate(zip(lanes, signals, strict=True))
            ],
            start / result.sfreq,
            stop / result.sfreq,
            amplitude_in_words(
                reach,
                result.ch_types[row],
                said.get("si_per_unit", 1.0),
                said.get("units_known", False),
                usual,
            ),
            [(WIDTH * a, WIDTH * (b - a)) for a, b in edges.tolist() if b > a],
            spectrum,
        )


def about_the_median(x: np.ndarray) -> np.ndarray:
    """Each row less its median, with NaN for infinity."""
    finite = np.isfinite(x)
    level = [
        np.median(own[kept]) if kept.any() else 0.0 for own, kept in zip(x, finite, strict=True)
    ]
    return np.asarray(np.where(finite, x, np.nan) - np.array(level)[:, None])


def worst_stretch(result: Outcome, row: int | None, criteria: list[str]) -> tuple[int, int]:
    """Around the beginning of the channel's worst episode, or else the recording's middle."""
    seconds = _DRIFT_SECONDS if "drift" in criteria else _SECONDS
    length = min(result.n_samples, round(seconds * result.sfreq))
    start = (result.n_samples - length) // 2
    if row in result.spans or (row in result.episodes and row not in result.bads):
        onset = _worst_episode(result, row, criteria)[0]
        start = min(
            max(0, round((onset - _LEAD_SECONDS) * result.sfreq)), result.n_samples - length
        )
    return start, start + length


def _worst_episode(result: Outcome, row: int, criteria: list[str]) -> tuple[float, float]:
    """The one whose windows score highest in all; without scores, the longest."""
    name = next((own for own in (*criteria, "disconnected") if own in result.window_scores), None)
    if name is None or name in ("correlation", "ransac"):
        return max(result.episodes[row], key=lambda span: span[1] - span[0])
    scores, starts = np.abs(result.window_scores[name][row]), result.window_times[name][:, 0]
    total = np.r_[0, np.cumsum(scores)]
    return max(
        result.episodes[row], key=lambda span: np.diff(total[np.searchsorted(starts, span)])[0]
    )


def _good_neighbors(result: Outcome, sample: np.ndarray) -> list[Any]:
    """For each channel the nearest good one of its type; without positions, the most alike."""
    be, layout = backend_of(sample, "float64"), layout_of_result(result)
    unlike = 2 - np.abs(correlation_matrix(be, np.nan_to_num(sample, posinf=0, neginf=0)))
    apart, kinds = distances(layout.positions), layout.kinds
    apart = np.where(kinds[:, None] == kinds, np.where(np.isnan(apart), unlike, apart), np.inf)
    good = ~np.isin(range(len(sample)), [*result.bads, *result.left_out, *result.over_cap])
    found = nearest(be, apart, 1, good)
    return [
        int(index) if filled else None
        for index, filled in zip(found.index[:, 0], found.filled[:, 0], strict=True)
    ]
