"""The three `basic` criteria as plain functions. A channel with NaN is bad for each."""

from gpubad._backend import Array, precision_of
from gpubad._detect.detect import detect
from gpubad._input.arrays import as_samples
from gpubad._input.assemble import is_path
from gpubad._input.description import ANY_RATE
from gpubad._input.mne_objects import is_mne
from gpubad.criteria import Criterion, HighVariance, PeakToPeak, RowCorrelation


def _run(data: Array, criterion: Criterion, units: str | None = None) -> list[int]:
    if is_mne(data) or is_path(data):
        return detect(data, method=[criterion], units=units).bads
    dtype = precision_of(as_samples(data))
    return detect(
        data, ANY_RATE, method=[criterion], units=units, dtype=dtype, picks=slice(None)
    ).bads


def detect_flat(data: Array, threshold: float = 1e-13, *, units: str | None = None) -> list[int]:
    """Rows of `data` (channels, samples) whose peak-to-peak is under `threshold`, in SI units."""
    return _run(data, PeakToPeak(threshold), units)


def detect_high_variance(data: Array, z_threshold: float = 4.0) -> list[int]:
    """Rows whose SD has a robust z-score above `z_threshold`.

    None with fewer than three rows, or if the SDs' MAD is zero.
    """
    return _run(data, HighVariance(z_threshold))


def detect_low_correlation(data: Array, threshold: float = 0.4, n_neighbors: int = 5) -> list[int]:
    """Rows whose mean |r| with up to `n_neighbors` rows on each side is under `threshold`."""
    return _run(data, RowCorrelation(threshold, n_neighbors))
