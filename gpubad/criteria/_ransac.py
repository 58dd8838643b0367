"""RANSAC: channels that the rest of the head does not predict."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._common.checks import check_fraction, check_number, check_positive, listing
from gpubad._common.limits import MAX_SUBSETS
from gpubad._numerics.consensus import consensus
from gpubad._numerics.correlation import row_correlation
from gpubad._numerics.windows import Windows
from gpubad._spatial.geometry import fit_origin, is_placed
from gpubad._spatial.splines import ransac_weights
from gpubad.criteria._protocol import CannotRun, Context, Finding
from gpubad.criteria._screening import screened_correlation, screening_stride
from gpubad.criteria._verdicts import too_often

_DISTRUSTED = ("deviation", "correlation", "dropout")
_MAX_WEIGHTS = 1 << 29


class TooFewChannels(CannotRun):
    """The subsets cannot be drawn. pyprep raises for this, and skips for other reasons."""


class _Model(NamedTuple):
    subsets: Array
    weights: Array
    #: (items, channels): the channels that are judged.
    judged: Array


@dataclass(frozen=True)
class Ransac:
    """In more than `max_fraction` of windows, r with the predicted signal is under `threshold`.

    Channels that earlier criteria found bad by deviation, correlation or dropout are left out.

    Parameters
    ----------
    n_subsets, subset_fraction
        How many random subsets predict each channel, and their share of the usable channels.
    exact : bool
        Never screen on a thinned signal. Screening changes no verdict; see docs/performance.md.
    center_positions : bool
        Fit a sphere to the positions first. pyprep takes them as they are.
    matlab_strict : bool
        Take the lower middle prediction and leave the means in the correlation.
    """

    threshold: float = 0.75
    max_fraction: float = 0.4
    window_seconds: float = 5.0
    n_subsets: int = 50
    subset_fraction: float = 0.25
    exact: bool = False
    center_positions: bool = False
    matlab_strict: bool = False
    name: ClassVar[str] = "ransac"

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold, -1, 1)
        check_fraction("max_fraction", self.max_fraction)
        check_positive("window_seconds", self.window_seconds)
        check_number("n_subsets", self.n_subsets, 1, MAX_SUBSETS, integer=True)
        check_fraction("subset_fraction", self.subset_fraction)

    def evaluate(self, context: Context) -> Finding:
        be, xp = context.backend, context.xp
        self._check_sensors(context)
        frames = self.window_seconds * context.sfreq
        windows = Windows.consecutive(math.ceil((context.shape[2] - frames) / frames), int(frames))
        if not windows or windows.length < 2:
            raise CannotRun(f"needs more than {self.window_seconds:g} s of data")
        model = self._model(context)

        def predict(x: Array, targets: Array | None = None) -> Array:
            """Predict all rows of (items, channels, windows, samples), or only `targets`."""
            weights = model.weights if targets is None else xp.take(model.weights, targets, axis=2)
            joined = xp.reshape(x, (*x.shape[:2], -1))
            predicted = consensus(
                be, joined, model.subsets, weights, context.tile, lower=self.matlab_strict
            )
            return xp.reshape(predicted, (*predicted.shape[:2], *x.shape[2:]))

        exact = self.exact or self.matlab_strict
        stride = 1 if exact else screening_stride(be, context.sfreq, windows.length)

        def correlate(x: Array) -> Array:
            if stride == 1:
                return row_correlation(be, x, predict(x), centre=not self.matlab_strict)
            return screened_correlation(be, x, predict, stride, self.threshold, model.judged)

        r = context.map_windows(correlate, windows, "lowpass")
        r = xp.where(model.judged[..., None], r, 1.0)
        reason = "not predicted by the other channels in {score:.0%} of windows"
        return too_often(
            context, windows, r < self.threshold, self.max_fraction, reason,
            window_scores=r, neutral=1.0,
        )  # fmt: skip

    def _check_sensors(self, context: Context) -> None:
        if context.ch_type not in ("eeg", "csd"):
            raise CannotRun(f"spherical splines model scalp EEG, not {context.ch_type} (MEG, iEEG)")
        placed = is_placed(context.positions)
        if not placed.any():
            raise CannotRun("no channel positions; pass positions= (a montage, or an array)")
        if not placed.all():
            names = listing(np.array(context.ch_names)[~placed], most=len(placed))
            context.skip(self.name, f"not run on {names}: no position; pass positions=")

    def _model(self, context: Context) -> _Model:
        """Draw the subsets and solve their splines on the host, once for each distinct good set."""
        be, xp = context.backend, context.xp
        trusted = context.usable
        for name in set(_DISTRUSTED) & context.findings.keys():
            trusted = trusted & ~context.findings[name].bad
        positions = context.positions
        masks = be.to_host(xp.stack([context.usable, trusted], axis=1)) & is_placed(positions)
        if self.center_positions:
            positions = positions - fit_origin(positions)
        patterns, which = np.unique(masks, axis=0, return_inverse=True)
        sizes = np.round(self.subset_fraction * patterns[:, 0].sum(axis=1)).astype(int)
        goods = patterns[:, 1]
        runs = (sizes > 3) & (goods.sum(axis=1) > sizes)
        if not runs.any():
            raise TooFewChannels(self._shortage(int(sizes[0]), int(goods[0].sum())))
        shape = (len(patterns), self.n_subsets, len(positions), int(sizes.max()))
        if math.prod(shape[1:]) > _MAX_WEIGHTS:
            raise CannotRun("the subsets' weights would take gigabytes; lower n_subsets")
        subsets = np.zeros((*shape[:2], shape[3]), np.int64)
        weights = np.zeros(shape, be.host_dtype)
        for row in np.flatnonzero(runs):
            size = sizes[row]
            uniforms = context.random_state().random_sample((self.n_subsets, size))
            drawn = ransac_weights(positions, goods[row], uniforms)
            subsets[row, ..., :size], weights[row, ..., :size] = drawn
            weights[row][:, ~goods[row]] = 0  # who is not judged need not be predicted
        judged = goods & runs[:, None]
        return _Model(*(be.asarray(part[which.ravel()]) for part in (subsets, weights, judged)))

    @staticmethod
    def _shortage(size: int, good: int) -> str:
        if size <= 3:
            return f"too few channels: subsets of {size} predict nothing, and need at least 4"
        return f"too few good channels: {good} are left, and subsets of {size} need {size + 1}"
