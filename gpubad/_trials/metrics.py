"""Per-trial metrics, and the bad segments and channels that they find."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np

from gpubad._common.checks import check_choice, check_number, check_positive, resolve_indices
from gpubad._engine.context import GroupContext
from gpubad._engine.recording import Recording
from gpubad._engine.run import place
from gpubad._input.assemble import is_path, load_channels
from gpubad._input.description import Description
from gpubad._input.mne_objects import is_mne
from gpubad._spatial.geometry import distances, is_placed
from gpubad._spatial.neighbors import from_adjacency, nearest_sensors, to_adjacency, triangulated
from gpubad._trials.loading import DEFAULT_NEIGHBORS, load_trials, resolve_adjacency
from gpubad._trials.measure import (
    BAD_BELOW,
    METRICS,
    NEIGHBOR_METRICS,
    PAIR_METRICS,
    measure_trials,
)


class TrialOptions(TypedDict, total=False):
    """The keywords that the per-trial functions share; `trial_metric` explains them."""

    sfreq: float | None
    trial_seconds: float | None
    trials: Any
    neighbors: Any
    positions: Any
    ch_names: Sequence[str] | None
    ch_types: str | Sequence[str] | None
    picks: Any
    bads: Any
    backend: str | None
    device: Any
    dtype: Any
    max_memory: Any


class _Measured(NamedTuple):
    recording: Recording
    bounds: np.ndarray
    #: (channels, trials, k); k is 1 unless the metric is one of pairs.
    values: np.ndarray
    #: (channels, k): the row of each neighbour.
    neighbors: np.ndarray
    broken: np.ndarray

    def typical(self, axis: int) -> np.ndarray:
        empty = np.isnan(self.values).all(axis=axis, keepdims=True)  # at which NumPy would warn
        with np.errstate(invalid="ignore"):
            medians = np.nanmedian(np.where(empty, 0, self.values), axis=axis)
        return np.where(empty.squeeze(axis), np.nan, medians)


def _measure(data: Any, metric: str, options: TrialOptions) -> _Measured:
    check_choice("metric", metric, METRICS)
    for key in options:
        check_choice("option", key, TrialOptions.__annotations__)
    get: Any = options.get
    said = Description.from_options(options)
    recording, bounds = load_trials(data, said, get("trial_seconds"))
    chosen = sorted(
        resolve_indices(
            "trials", slice(None) if get("trials") is None else get("trials"), len(bounds)
        )
    )
    if not chosen:
        raise ValueError("trials selects no trial.")
    count, groups = len(recording.ch_names), list(recording.groups().values())
    found: list[Any] = [None] * len(groups)
    if metric in NEIGHBOR_METRICS:
        adjacency = resolve_adjacency(get("neighbors"), recording)
        found = [
            from_adjacency(adjacency[np.ix_(rows, rows)] & (rows[:, None] != rows))
            for rows in groups
        ]
    width = max(own.index.shape[1] for own in found) if metric in PAIR_METRICS else 1
    out = _Measured(
        recording,
        bounds,
        np.full((count, len(bounds), width), np.nan),
        np.zeros((count, width), int),
        np.zeros(count, bool),
    )
    budget = place(recording, get("backend"), get("device"), get("dtype"), get("max_memory"))
    whole = np.array([[0, recording.source.shape[2]]])
    with budget.be.session():
        for rows, own in zip(groups, found, strict=True):
            values, out.broken[rows] = measure_trials(
                GroupContext(recording, rows, whole, budget), bounds[chosen], metric, own
            )
            values = values.reshape(len(rows), len(chosen), -1)
            out.values[np.ix_(rows, np.array(chosen), np.arange(values.shape[2]))] = values
            if metric in PAIR_METRICS:
                out.neighbors[rows, : values.shape[2]] = rows[own.index]
    return out


def _crossings(
    data: Any, metric: str, threshold: float, side: str | None, nbdetect: str, options: TrialOptions
) -> tuple[_Measured, np.ndarray]:
    """(channels, trials): where the metric crosses the threshold."""
    check_number("threshold", threshold)
    side = side or ("below" if metric in BAD_BELOW else "above")
    check_choice("threshold_side", side, ("above", "below"))
    check_choice("nbdetect", nbdetect, ("median", "any", "most", "all"))
    measured = _measure(data, metric, options)
    crosses = np.less if side == "below" else np.greater
    if nbdetect == "median":
        return measured, crosses(measured.typical(axis=2), threshold)
    votes, voters = (
        crosses(measured.values, threshold).sum(axis=2),
        (~np.isnan(measured.values)).sum(axis=2),
    )
    needed = {"any": 1, "most": voters // 2 + 1, "all": np.maximum(voters, 1)}[nbdetect]
    return measured, votes >= needed


def trial_metric(data: Any, metric: str = "var", **options: Unpack[TrialOptions]) -> np.ndarray:
    """One number for each channel and trial, in the data's own units. NaN samples are ignored.

    Parameters
    ----------
    data
        An array (trials, channels, samples), MNE Epochs, a list of arrays (channels, samples)
        of any lengths, or a continuous array, Raw or file together with `trial_seconds`.
    metric : str
        var, std, db, 1/var, mad, max, min, maxabs, range, kurtosis, zvalue, maxzvalue,
        neighbexpvar, neighbcorr or neighbstdratio. The last two give the median over neighbours.
    trial_seconds : float
        The length to cut a continuous recording to. A shorter remainder is not used.
    trials : indices, mask or slice
        The trials to measure. Like `picks`, it shifts no index.
    neighbors : matrix (channels, channels), or mapping from a name to names
        By default the four nearest sensors; see `find_neighbors`.
    sfreq, positions, ch_names, ch_types, picks, bads, backend, device, dtype, max_memory
        As in `detect`.

    Returns
    -------
    ndarray (channels, trials)
        NaN for what was not selected, has no samples, or has no neighbours.
    """
    return _measure(data, metric, options).typical(axis=2)


@dataclass(frozen=True)
class BadSegments:
    """The trials in which some channel crossed the threshold.

    Attributes
    ----------
    trials : list of int
    samples : list of (start, stop)
        Half-open ranges in the recording, or in the trials laid end to end.
    sfreq : float or None
    """

    trials: list[int]
    samples: list[tuple[int, int]]
    sfreq: float | None
    #: A dated recording's start, and the seconds from then to its first sample.
    _clock: tuple[Any, float] = field(default=(None, 0.0), repr=False, compare=False)

    def to_annotations(self, description: str = "BAD_segment") -> Any:
        """MNE annotations to add to a recording's own:
        ``raw.set_annotations(raw.annotations + segments.to_annotations())``."""
        if self.sfreq is None:
            raise ValueError("Annotations need times: pass sfreq= to find_bad_segments.")
        import mne

        start, stop = np.reshape(self.samples, (-1, 2)).T / self.sfreq
        date, first = self._clock
        return mne.Annotations(start + first, stop - start, description, orig_time=date)


def find_bad_segments(
    data: Any,
    metric: str = "var",
    *,
    threshold: float,
    threshold_side: str | None = None,
    nbdetect: str = "median",
    **options: Unpack[TrialOptions],
) -> BadSegments:
    """The trials in which any channel's metric crosses `threshold`.

    Parameters
    ----------
    data, metric, **options
        As in `trial_metric`.
    threshold : float
    threshold_side : {"above", "below"}
        Which side is bad. By default below for min, neighbexpvar and neighbcorr, else above.
    nbdetect : {"median", "any", "most", "all"}
        For neighbcorr and neighbstdratio: which of the neighbours' values must cross.
    """
    measured, crossed = _crossings(data, metric, threshold, threshold_side, nbdetect, options)
    bad = np.flatnonzero(crossed.any(axis=0))
    timed = options.get("sfreq") is not None or is_mne(data) or is_path(data)
    samples = [(start, stop) for start, stop in measured.bounds[bad].tolist()]
    raw = measured.recording.inst
    dated = hasattr(raw, "first_time") and raw.annotations.orig_time is not None
    clock = (raw.annotations.orig_time, raw.first_time) if dated else (None, 0.0)
    return BadSegments(bad.tolist(), samples, measured.recording.sfreq if timed else None, clock)


def find_bad_channels_in_trials(
    data: Any,
    metric: str = "var",
    *,
    threshold: float,
    threshold_side: str | None = None,
    nbdetect: str = "median",
    **options: Unpack[TrialOptions],
) -> list[int]:
    """The rows whose metric crosses `threshold` in any trial; arguments as in `find_bad_segments`.

    Known bads, and channels that hold an infinity or nothing but NaN, are among them.
    """
    measured, crossed = _crossings(data, metric, threshold, threshold_side, nbdetect, options)
    return sorted(
        {
            *np.flatnonzero(crossed.any(axis=1) | measured.broken).tolist(),
            *measured.recording.manual,
        }
    )


def plot_neighbor_metric(
    data: Any, metric: str = "neighbcorr", **options: Unpack[TrialOptions]
) -> Any:
    """A channel-by-neighbour figure of "neighbcorr" or "neighbstdratio": the median over trials.

    The arguments are those of `trial_metric`.
    """
    from gpubad._trials.plots import plot_pairs

    check_choice("metric", metric, PAIR_METRICS)
    measured = _measure(data, metric, options)
    values = measured.typical(axis=1)
    matrix = np.full((len(values),) * 2, np.nan)
    rows, slots = np.nonzero(~np.isnan(values))
    matrix[rows, measured.neighbors[rows, slots]] = values[rows, slots]
    return plot_pairs(matrix, measured.recording.ch_names, metric)


def find_neighbors(
    positions: Any,
    method: str = "nearest",
    *,
    n_neighbors: int = DEFAULT_NEIGHBORS,
    max_distance: float = 0.04,
    ch_names: Sequence[str] | None = None,
) -> np.ndarray:
    """A boolean matrix (channels, channels) whose row i marks the neighbours of channel i.

    Parameters
    ----------
    positions : MNE object, or anything that `detect` takes as positions
    method : {"nearest", "distance", "triangulation"}
        The `n_neighbors` nearest, all within `max_distance` metres, or a Delaunay triangulation.
    """
    check_choice("method", method, ("nearest", "distance", "triangulation"))
    check_number("n_neighbors", n_neighbors, 1, integer=True)
    check_positive("max_distance", max_distance)
    channels = load_channels(positions, Description(ch_names=ch_names))
    layout, count = channels.layout(), len(channels.ch_names)
    inside = ~np.isin(range(count), layout.outside) & is_placed(layout.positions)
    if not inside.any():
        raise ValueError("No channel has a position. Set a montage, or pass positions.")
    adjacency = np.zeros((count, count), bool)
    for kind in set(layout.types[inside]):
        own = np.where((inside & (layout.types == kind))[:, None], layout.positions, np.nan)
        if method == "nearest":
            adjacency |= to_adjacency(nearest_sensors(own, n_neighbors))
        else:
            adjacency |= (
                triangulated(own) if method == "triangulation" else distances(own) <= max_distance
            )
    return adjacency & ~np.eye(count, dtype=bool)
