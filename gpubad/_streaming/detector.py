"""`BadChannelDetector`, for data that arrives a window at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpubad._backend import Array, choose_backend
from gpubad._common.checks import as_items, check_choice, check_number, check_positive, listing
from gpubad._common.errors import warn
from gpubad._common.limits import MAX_HISTORY_WINDOWS
from gpubad._common.units import MEG_TYPES, from_volts
from gpubad._input.arrays import as_samples
from gpubad._input.assemble import load_stream
from gpubad._input.description import Description
from gpubad._spatial.neighbors import nearest_sensors
from gpubad._streaming.votes import RollingVotes, StreamRules

_CRITERIA = ("flat", "variance", "correlation", "hf_noise")
_FLAT_VOLTS = 1e-7


class BadChannelDetector:
    """Flags channels window by window, and calls one bad when enough recent windows agree.

    Parameters
    ----------
    info : mne.Info or mapping
        A mapping has ``ch_names`` and ``sfreq``, and may have ``positions``, ``ch_types`` and
        ``bads``. Known bads are always reported, and kept out of the statistics.
    method : str or list of str
        "all", or any of "flat", "variance", "correlation" and "hf_noise". NaN always flags.
    flat_threshold : float
        On the RMS, in SI units. Left at its default, it is 0.1 fT or 0.1 fT/cm for MEG.
    variance_threshold : float
        On the size of the RMS's robust z-score.
    corr_threshold, n_neighbors
        On the mean r with the nearest sensors.
    hf_threshold, hf_cutoff
        On the robust z-score of the share of power above the cutoff, in Hz.
    history_windows, min_bad_frac
        A channel is bad if it was flagged in at least this fraction of the last so many windows.
    demean : bool
        Remove each window's mean first, or an amplifier's offsets decide the RMS.
    units, reference, backend, device, dtype
        As in `gpubad.detect`. By default the history lives where the first window does.

    Attributes
    ----------
    bad_channels_ : list of str
    scores_ : dict
        For each name, the share of the retained windows in which it was flagged.
    n_windows_ : int
    skipped_ : dict
        Criteria that cannot run, or not on every channel, and why.
    """

    n_windows_: int
    _votes: RollingVotes | None

    def __init__(
        self,
        info: Any,
        method: str | Sequence[str] = "all",
        flat_threshold: float = _FLAT_VOLTS,
        variance_threshold: float = 5.0,
        corr_threshold: float = 0.4,
        hf_threshold: float = 5.0,
        hf_cutoff: float = 40.0,
        n_neighbors: int = 4,
        history_windows: int = 30,
        min_bad_frac: float = 0.5,
        *,
        demean: bool = True,
        units: str | None = None,
        reference: Any = None,
        backend: str | None = None,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        methods = as_items(method)
        for name in methods or [None]:
            check_choice("method", name, ("all", *_CRITERIA))
        check_positive("flat_threshold", flat_threshold)
        check_positive("variance_threshold", variance_threshold)
        check_number("corr_threshold", corr_threshold, -1, 1)
        check_positive("hf_threshold", hf_threshold)
        check_positive("hf_cutoff", hf_cutoff)
        check_number("n_neighbors", n_neighbors, 1, integer=True)
        check_number("history_windows", history_windows, 1, MAX_HISTORY_WINDOWS, integer=True)
        check_number("min_bad_frac", min_bad_frac, 0, 1, above=True)
        choose_backend(None, backend, device, dtype)  # refuse now, not at the first window
        channels = load_stream(info, Description(units=units, reference=reference))
        types, rows = np.array(channels.ch_types), np.arange(len(channels.ch_names))
        members = np.array([np.isin(rows, group) for group in channels.groups().values()])
        flat = [
            from_volts(flat_threshold, t) if flat_threshold == _FLAT_VOLTS else flat_threshold
            for t in types
        ]
        positions = np.where(members.sum(axis=0)[:, None] > 0, channels.positions, np.nan)
        self._rules = StreamRules(
            _CRITERIA if "all" in methods else methods,
            channels.sfreq,
            members,
            np.array(flat) / channels.unit,
            np.isin(types, MEG_TYPES),
            nearest_sensors(positions, n_neighbors, types),
            variance_threshold,
            corr_threshold,
            hf_threshold,
            hf_cutoff,
            history_windows,
            demean,
        )
        self._names, self._known = channels.ch_names, channels.manual
        self._min_bad_frac, self._placement = min_bad_frac, (backend, device, dtype)
        self.skipped_ = _what_cannot_run(self._rules, self._names)
        for name, why in self.skipped_.items():
            warn(f"The {name} criterion is skipped: {why}.")
        self.reset()

    def update(self, data: Array) -> list[str]:
        """Judge one window (channels, samples), and return the names that are bad now."""
        window = as_samples(data)
        if window.ndim != 2 or window.shape[0] != len(self._names) or window.shape[1] < 2:
            turned = window.ndim == 2 and window.shape[1] == len(self._names) != window.shape[0]
            raise ValueError(
                f"Expected {len(self._names)} channels by at least 2 samples, got shape "
                f"{tuple(window.shape)}.{' Transpose it.' if turned else ''}"
            )
        if self._votes is None:
            self._votes = RollingVotes(choose_backend(window, *self._placement), self._rules)
        self._publish(self._votes.update(window))
        self.n_windows_ += 1
        return self.get_bad_channels()

    def get_bad_channels(self) -> list[str]:
        return list(self.bad_channels_)

    def get_scores(self) -> dict[str, float]:
        return dict(self.scores_)

    def reset(self) -> None:
        """Forget every window."""
        self._votes = None
        self.n_windows_ = 0
        self._publish(np.zeros(len(self._names)))

    def _publish(self, scores: np.ndarray) -> None:
        scores[self._known] = 1.0
        self.scores_: dict[str, float] = dict(zip(self._names, scores.tolist(), strict=True))
        self.bad_channels_ = [
            self._names[row] for row in np.flatnonzero(scores >= self._min_bad_frac)
        ]

    def __repr__(self) -> str:
        sizes = f"{len(self._names)} channels, {self.n_windows_} windows"
        return f"<BadChannelDetector: {sizes}, bad {self.bad_channels_}>"


def _what_cannot_run(rules: StreamRules, names: list[str]) -> dict[str, str]:
    judged = rules.members.any(axis=0)
    lonely = judged & ~rules.neighbors.filled.any(axis=1)
    reasons = {}
    if lonely.any():
        who = "any channel" if lonely.sum() == judged.sum() else listing(np.array(names)[lonely])
        reasons["correlation"] = (
            f"no positions are known for {who}; set a montage or give positions"
        )
    if rules.hf_cutoff >= rules.sfreq / 2:
        reasons["hf_noise"] = (
            f"hf_cutoff must be under half the sampling rate, {rules.sfreq / 2:g} Hz"
        )
    if rules.members.sum(axis=1).max() < 3:
        reasons |= dict.fromkeys(("variance", "hf_noise"), "z-scores need at least 3 channels")
    return {name: why for name, why in reasons.items() if name in rules.methods}
