"""PREP's criteria on short windows: correlation, dropout and signal-to-noise."""

from dataclasses import dataclass
from typing import ClassVar

from gpubad._backend import Array, Backend, formula
from gpubad._common.checks import check_fraction, check_positive
from gpubad._numerics.correlation import diagonal, inverse_sizes, off_diagonal, scaled_by
from gpubad._numerics.quantiles import quantile
from gpubad._numerics.windows import Windows
from gpubad.criteria._amplitude import prep_windows, window_amplitudes
from gpubad.criteria._protocol import CannotRun, Context, Finding
from gpubad.criteria._verdicts import need_channels, too_often


def _dropouts(context: Context, seconds: float) -> tuple[Windows, Array]:
    windows = prep_windows(context, seconds)
    if not windows:
        raise CannotRun(f"needs more than {seconds:g} s of data")
    return windows, context.shared(window_amplitudes, seconds).lowpass_mad == 0


@formula
def _strengths(be: Backend, covariance: Array, factors: Array) -> Array:
    others = be.real(off_diagonal(be, covariance.shape[-1]))
    return be.xp.abs(scaled_by(be, covariance, factors)) * others


@dataclass(frozen=True)
class Correlation:
    """In more than `max_fraction` of windows, no other channel correlates at `threshold`.

    A window's score is the 98th percentile of the channel's absolute correlations.
    """

    threshold: float = 0.4
    max_fraction: float = 0.01
    window_seconds: float = 1.0
    name: ClassVar[str] = "correlation"

    def __post_init__(self) -> None:
        check_fraction("threshold", self.threshold)
        check_fraction("max_fraction", self.max_fraction)
        check_positive("window_seconds", self.window_seconds)

    def evaluate(self, context: Context) -> Finding:
        need_channels(context, 2)
        be, xp = context.backend, context.xp
        windows, dropped = _dropouts(context, self.window_seconds)

        def best(x: Array, live: Array) -> Array:
            # One step centres well enough: constant windows are dropouts, and masked.
            covariance = be.gram(xp.permute_dims(x, (0, 2, 1, 3)), centre=True)
            strength = _strengths(be, covariance, inverse_sizes(be, diagonal(be, covariance)))
            columns = (
                xp.matrix_transpose(live)[:, :, None, :] if be.may_have(lambda: ~live) else None
            )
            return xp.where(live, xp.matrix_transpose(quantile(be, strength, 0.98, columns)), 0.0)

        live = context.usable[..., None] & ~dropped
        r = context.map_windows(best, windows, "lowpass", along=[live])
        reason = "unlike every other channel in {score:.0%} of windows"
        return too_often(
            context, windows, r < self.threshold, self.max_fraction, reason,
            window_scores=r, neutral=1.0,
        )  # fmt: skip


@dataclass(frozen=True)
class Dropout:
    """The low-passed signal's MAD is zero in more than `max_fraction` of windows."""

    max_fraction: float = 0.01
    window_seconds: float = 1.0
    name: ClassVar[str] = "dropout"

    def __post_init__(self) -> None:
        check_fraction("max_fraction", self.max_fraction)
        check_positive("window_seconds", self.window_seconds)

    def evaluate(self, context: Context) -> Finding:
        windows, dropped = _dropouts(context, self.window_seconds)
        reason = "flat in {score:.0%} of windows"
        scores = context.backend.real(dropped)
        return too_often(context, windows, dropped, self.max_fraction, reason, window_scores=scores)


@dataclass(frozen=True)
class SNR:
    """Bad by both `HFNoise` and `Correlation`, which must come earlier."""

    name: ClassVar[str] = "snr"

    def evaluate(self, context: Context) -> Finding:
        if not {"hf_noise", "correlation"} <= context.findings.keys():
            raise CannotRun("needs hf_noise and correlation to have run before it")
        bad = context.findings["hf_noise"].bad & context.findings["correlation"].bad
        return Finding(bad, context.backend.real(bad), "both noisy and unlike the others")
