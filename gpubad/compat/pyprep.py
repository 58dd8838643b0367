"""pyprep 0.9's `NoisyChannels` on gpubad's engine: change the import and nothing else.

>>> from gpubad.compat.pyprep import NoisyChannels
"""

import copy
import logging
from typing import Any

import mne
import numpy as np

from gpubad import criteria
from gpubad._common.limits import MAX_SUBSETS
from gpubad._engine.context import GroupContext
from gpubad._engine.recording import Recording
from gpubad._engine.run import apply_criterion, place
from gpubad._engine.samples import filter_whole
from gpubad._input.positions import from_info
from gpubad._input.quiet import quiet
from gpubad._input.sources import ArraySource
from gpubad._numerics.fir import eeglab_highpass, mne_highpass
from gpubad.criteria._amplitude import window_amplitudes
from gpubad.criteria._psd import band_z
from gpubad.criteria._ransac import TooFewChannels

__all__ = ["NoisyChannels"]

# pyprep's own logger, so that a program's logging setup keeps working.
_logger = logging.getLogger("pyprep.find_noisy_channels")

_KINDS = {
    "nan": "NaN",
    "flat": "flat",
    "deviation": "deviation",
    "hf_noise": "HF noise",
    "correlation": "correlation",
    "SNR": "SNR",
    "dropout": "dropout",
    "psd": "PSD",
    "ransac": "RANSAC",
    "manual": "manual",
}


def _check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise AssertionError(f"{name} must be boolean, got: {value}")


class NoisyChannels:
    """Finds bad EEG channels as ``pyprep.NoisyChannels`` does, with its arguments and results.

    `backend`, `device` and `dtype` are gpubad's additions; see `gpubad.detect`. The default of
    float64 gives pyprep's figures to round-off, and float32 gives its lists sooner.
    """

    def __init__(
        self,
        raw: Any,
        do_detrend: bool = True,
        random_state: Any = None,
        matlab_strict: bool = False,
        *,
        ransac: bool = True,
        correlation: bool = True,
        bad_by_manual: list[str] | None = None,
        reject_by_annotation: str | None = None,
        backend: str | None = None,
        device: Any = None,
        dtype: Any = "float64",
    ) -> None:
        if not isinstance(raw, mne.io.BaseRaw):
            raise AssertionError(f"raw must be an MNE Raw, got {type(raw).__name__}.")
        _check_flag("ransac", ransac)
        _check_flag("correlation", correlation)
        self.matlab_strict, self.ransac, self.correlation = matlab_strict, ransac, correlation
        self.reject_by_annotation = _annotation_mode(raw, reject_by_annotation, matlab_strict)
        self.random_state = (
            np.random.RandomState()
            if random_state is None
            else mne.utils.check_random_state(random_state)
        )
        self.bad_by_manual = list(dict.fromkeys([*(bad_by_manual or []), *raw.info["bads"]]))
        self.bad_by_nan: list[str] = []
        self.bad_by_flat: list[str] = []
        self.bad_by_deviation: list[str] = []
        self.bad_by_hf_noise: list[str] = []
        self.bad_by_correlation: list[str] = []
        self.bad_by_SNR: list[str] = []
        self.bad_by_dropout: list[str] = []
        self.bad_by_psd: list[str] = []
        self.bad_by_ransac: list[str] = []
        detailed = ("deviation", "hf_noise", "correlation", "dropout", "psd", "ransac")
        self._extra_info: dict[str, dict[str, Any]] = {f"bad_by_{kind}": {} for kind in detailed}

        with quiet():
            self.raw_mne = raw.copy().pick("eeg").load_data()
        self.sample_rate = raw.info["sfreq"]
        self.ch_names_original = np.asarray(self.raw_mne.ch_names)
        self.n_chans_original, self.n_samples_original = len(self.ch_names_original), raw.n_times
        self._placement = (backend, device, dtype)
        self._data = self._prepared_data(do_detrend)
        self._open_context: GroupContext | None = None
        self.n_samples = self._data.shape[1]
        self.find_bad_by_nan_flat()
        self.usable_idx = ~np.isin(
            self.ch_names_original, self.bad_by_manual + self.bad_by_nan + self.bad_by_flat
        )
        self.ch_names_new = self.ch_names_original[self.usable_idx]
        self.n_chans_new = len(self.ch_names_new)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_open_context": None}

    def _recording(self, data: np.ndarray) -> Recording:
        names, info = self.raw_mne.ch_names, self.raw_mne.info
        return Recording(
            ArraySource(data[None]),
            self.sample_rate,
            names,
            ["eeg"] * len(names),
            from_info(info),
            prefiltered=True,
        )

    def _prepared_data(self, do_detrend: bool) -> np.ndarray:
        data = self.raw_mne._data
        if do_detrend:
            recording = self._recording(data)
            budget = place(recording, *self._placement)
            fir = (eeglab_highpass if self.matlab_strict else mne_highpass)(self.sample_rate)
            broken = ~np.isfinite(data).all(axis=1)
            with budget.be.session():
                data[:] = budget.be.to_host(
                    filter_whole(budget, recording.source, np.arange(len(data)), fir)
                )
            data[broken] = np.nan
        if self.reject_by_annotation is None:
            return np.asarray(data)
        with quiet():
            return np.asarray(self.raw_mne.get_data(reject_by_annotation="omit"))

    @property
    def _context(self) -> GroupContext:
        if self._open_context is None:
            recording = self._recording(self._data)
            rows, whole = np.arange(len(self._data)), np.array([[0, self.n_samples]])
            self._open_context = GroupContext(
                recording, rows, whole, place(recording, *self._placement)
            )
        return self._open_context

    @property
    def EEGData(self) -> np.ndarray:
        """The usable channels after the high-pass."""
        return np.asarray(self._data[self.usable_idx])

    @property
    def EEGFiltered(self) -> np.ndarray:
        """The usable channels after the low-pass too."""
        with self._context.backend.session():
            lowpass = self._context.map_channels(lambda x: x, "lowpass")
        return np.asarray(self._volts(lowpass)[self.usable_idx])

    def _run(
        self, criterion: criteria.Criterion, usable: np.ndarray | None = None
    ) -> criteria.Finding:
        context = self._context
        context.usable = context.backend.asarray(
            (self.usable_idx if usable is None else usable)[None]
        )
        with context.backend.session():
            return apply_criterion(context, criterion)

    def _try(self, criterion: criteria.Criterion) -> criteria.Finding | None:
        try:
            return self._run(criterion)
        except criteria.CannotRun as reason:
            _logger.warning("Bad-by-%s was skipped: it %s.", criterion.name, reason)
            return None

    def _host(self, values: Any, neutral: float | None = None) -> np.ndarray:
        """The first item on the host, with `neutral` for the unusable channels."""
        host = np.array(self._context.first_item(values))
        if neutral is not None:
            host[~self.usable_idx] = neutral
        return host

    def _volts(self, values: Any, neutral: float | None = None) -> np.ndarray:
        return self._host(self._context.to_si(values), neutral)

    def _names(self, finding: criteria.Finding | None) -> list[str]:
        return (
            []
            if finding is None
            else list(self.ch_names_original[self._host(finding.bad)].tolist())
        )

    def get_bads(self, verbose: bool = False, as_dict: bool = False) -> Any:
        """The names flagged so far: a list, or with `as_dict` a list for each kind."""
        by_kind = {f"bad_by_{kind}": getattr(self, f"bad_by_{kind}") for kind in _KINDS}
        everything = list(dict.fromkeys(name for names in by_kind.values() for name in names))
        if verbose:
            lines = [
                f"{len(names)} by {label}: {names}"
                for label, names in zip(_KINDS.values(), by_kind.values(), strict=True)
            ]
            _logger.info(
                "Found %d uniquely bad channels:\n\n%s\n", len(everything), "\n\n".join(lines)
            )
        return by_kind | {"bad_all": everything} if as_dict else everything

    def find_all_bads(
        self,
        *,
        ransac: bool | None = None,
        channel_wise: bool = False,
        max_chunk_size: int | None = None,
        correlation: bool | None = None,
        reject_by_annotation: str | None = None,
    ) -> None:
        """Run every criterion. As in pyprep, `reject_by_annotation` is ignored here."""
        for name, value in (("ransac", ransac), ("correlation", correlation)):
            if value is not None and value != getattr(self, name):
                _check_flag(name, value)
                _logger.warning(
                    "Overwriting `%s` value: it was %s and is now %s.",
                    name,
                    getattr(self, name),
                    value,
                )
                setattr(self, name, value)
        self.find_bad_by_deviation()
        self.find_bad_by_hfnoise()
        if self.correlation:
            self.find_bad_by_correlation()
        self.find_bad_by_SNR()
        if not self.matlab_strict:
            self.find_bad_by_PSD()
        if self.ransac:
            self.find_bad_by_ransac(channel_wise=channel_wise, max_chunk_size=max_chunk_size)

    def find_bad_by_nan_flat(self, flat_threshold: float = 1e-15) -> None:
        broken = self._run(criteria.NotFinite(), np.ones(self.n_chans_original, bool))
        self.bad_by_nan = self._names(broken)
        self.bad_by_flat = self._names(
            self._run(criteria.Flat(flat_threshold), ~self._host(broken.bad))
        )

    def find_bad_by_deviation(self, deviation_threshold: float = 5.0) -> None:
        finding = self._try(criteria.Deviation(deviation_threshold))
        self.bad_by_deviation = self._names(finding)
        if finding is not None:
            self._extra_info["bad_by_deviation"] |= {
                "median_channel_amplitude": self._volts(finding.details["scale"].centre)[0],
                "channel_amplitude_sd": self._volts(finding.details["scale"].spread)[0],
                "robust_channel_deviations": self._host(finding.score, 0.0),
            }

    def find_bad_by_hfnoise(self, HF_zscore_threshold: float = 5.0) -> None:
        finding = (
            self._try(criteria.HFNoise(HF_zscore_threshold)) if self.sample_rate > 100 else None
        )
        self.bad_by_hf_noise = self._names(finding)
        self._extra_info["bad_by_hf_noise"] |= {
            "median_channel_noisiness": self._host(finding.details["scale"].centre)[0]
            if finding
            else 0,
            "channel_noisiness_sd": self._host(finding.details["scale"].spread)[0]
            if finding
            else 1,
            "hf_noise_zscores": self._host(finding.score, 0.0)
            if finding
            else np.zeros(self.n_chans_original),
        }

    def find_bad_by_correlation(
        self,
        correlation_secs: float = 1.0,
        correlation_threshold: float = 0.4,
        frac_bad: float = 0.01,
    ) -> None:
        low = self._try(criteria.Correlation(correlation_threshold, frac_bad, correlation_secs))
        dropped = self._try(criteria.Dropout(frac_bad, correlation_secs))
        self.bad_by_correlation, self.bad_by_dropout = self._names(low), self._names(dropped)
        if low is None or dropped is None:
            return
        best, windows = (
            self._host(low.window_scores, 1.0),
            self._context.shared(window_amplitudes, correlation_secs),
        )
        self._extra_info["bad_by_correlation"] = {
            "max_correlations": best,
            "median_max_correlations": np.median(best, axis=1),
            "bad_window_fractions": self._host(low.score, 0.0),
        }
        self._extra_info["bad_by_dropout"] = {
            "dropouts": self._host(dropped.window_scores, 0.0).astype(np.int8),
            "bad_window_fractions": self._host(dropped.score, 0.0),
        }
        self._extra_info["bad_by_deviation"]["channel_amplitudes"] = self._volts(
            windows.robust_sd, 0.0
        ).T
        self._extra_info["bad_by_hf_noise"]["noise_levels"] = self._host(windows.noisiness, 0.0).T

    def find_bad_by_SNR(self) -> None:
        if "hf_noise_zscores" not in self._extra_info["bad_by_hf_noise"]:
            self.find_bad_by_hfnoise()
        if self.correlation and not self._extra_info["bad_by_correlation"]:
            self.find_bad_by_correlation()
        self.bad_by_SNR = [name for name in self.bad_by_correlation if name in self.bad_by_hf_noise]

    def find_bad_by_PSD(
        self, zscore_threshold: float = 3.0, fmin: float = 1.0, fmax: float = 45.0
    ) -> None:
        try:
            finding = self._run(criteria.PSD(zscore_threshold, fmin, fmax))
        except criteria.CannotRun as reason:
            raise ValueError(f"Bad-by-PSD cannot run: {reason}.") from None
        self.bad_by_psd = self._names(finding)
        xp, usable, bands = self._context.xp, self.usable_idx, finding.details["bands"]
        low, mid, high = xp.unstack(bands, axis=1)
        ratios = xp.stack([low / mid, low / high, mid / high], axis=1)
        z, odd_ratio = (
            self._host(v)[:, usable] for v in (finding.details["z"], band_z(self._context, ratios))
        )
        info = self._extra_info["bad_by_psd"]
        for band, power, own_z in zip(
            ("low", "mid", "high"), self._host(bands)[:, usable], z, strict=True
        ):
            info |= {f"band_power_{band}": power, f"zscore_{band}": own_z}
        info |= {
            "psd_zscore": self._host(finding.score, 0.0),
            "bad_by_band": (z > zscore_threshold).any(axis=0),
            "bad_by_1f_violation": self._host(finding.details["rising"])[usable],
            "bad_by_ratio": (np.abs(odd_ratio) > zscore_threshold).any(axis=0),
        }

    def find_bad_by_ransac(
        self,
        n_samples: int = 50,
        sample_prop: float = 0.25,
        corr_thresh: float = 0.75,
        frac_bad: float = 0.4,
        corr_window_secs: float = 5.0,
        channel_wise: bool = False,
        max_chunk_size: int | None = None,
    ) -> None:
        """`channel_wise` and `max_chunk_size` bound pyprep's memory, and change nothing here."""
        context = self._context
        if np.isnan(context.positions[self.usable_idx]).any():
            raise ValueError("Found NaN in channel positions. Set a montage on the raw data first.")
        if not isinstance(n_samples, int):
            raise TypeError(f"Argument 'n_samples' must be an int, got {type(n_samples).__name__}.")
        if n_samples > MAX_SUBSETS:
            raise MemoryError(f"n_samples is limited to {MAX_SUBSETS}, to bound the memory needed.")
        # Users may have edited the lists, so they decide, not the earlier findings.
        distrusted = np.isin(
            self.ch_names_original,
            self.bad_by_correlation + self.bad_by_deviation + self.bad_by_dropout,
        )
        mask = context.backend.asarray(distrusted[None])
        context.findings = {"deviation": criteria.Finding(mask, mask)}
        context.seed = copy.deepcopy(self.random_state) if self.matlab_strict else self.random_state
        ransac = criteria.Ransac(
            corr_thresh,
            frac_bad,
            corr_window_secs,
            n_samples,
            sample_prop,
            matlab_strict=self.matlab_strict,
        )
        try:
            finding = self._run(ransac)
        except TooFewChannels as reason:
            raise OSError(f"{str(reason).capitalize()}, so RANSAC cannot run reliably.") from None
        except criteria.CannotRun as reason:
            _logger.warning("RANSAC was skipped: it %s.", reason)
            self.bad_by_ransac = []
            return
        self.bad_by_ransac = self._names(finding)
        self._extra_info["bad_by_ransac"] = {
            "ransac_correlations": self._host(finding.window_scores, 1.0).T,
            "bad_window_fractions": self._host(finding.score, 0.0),
        }


def _annotation_mode(raw: Any, mode: str | None, matlab_strict: bool) -> str | None:
    if mode not in (None, "omit"):
        raise ValueError(f"reject_by_annotation must be None or 'omit', got: {mode}")
    if mode is None:
        return None
    if matlab_strict:
        _logger.warning("reject_by_annotation is not available in MATLAB PREP, and is ignored.")
        return None
    notes = raw.annotations
    lengths = notes.duration[[text.startswith(("BAD", "bad")) for text in notes.description]]
    if len(lengths) and lengths.sum() > 0.15 * raw.times[-1] and lengths.mean() < 5:
        _logger.warning(
            "Found %d BAD segments, %.1f s long on average. Joining the data around many short "
            "segments may introduce edge effects.", len(lengths), lengths.mean(),
        )  # fmt: skip
    return mode
