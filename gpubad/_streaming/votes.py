"""Rolling votes over the windows of a stream. The history stays on the device."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gpubad._backend import Array, Backend, backend_of, widen
from gpubad._engine.samples import move
from gpubad._numerics.moments import masked_mean, ratio, rms, scrub
from gpubad._numerics.quantiles import robust_scale
from gpubad._numerics.spectra import frequencies, power
from gpubad._spatial.neighbors import Neighbors


@dataclass(frozen=True, eq=False)
class StreamRules:
    methods: Collection[str]
    sfreq: float
    #: (types, channels): the channels that are judged, by type.
    members: np.ndarray
    #: (channels,), in the data's units.
    flat_thresholds: np.ndarray
    #: (channels,): polarity turns between neighbours, so the size of r counts.
    unsigned: np.ndarray
    neighbors: Neighbors
    variance_threshold: float
    corr_threshold: float
    hf_threshold: float
    hf_cutoff: float
    history_windows: int
    demean: bool


class RollingVotes:
    def __init__(self, be: Backend, rules: StreamRules) -> None:
        self._be, self._rules = be, rules
        self._members, self._flat, self._unsigned, self._index, self._filled = map(
            be.asarray, (rules.members, rules.flat_thresholds, rules.unsigned, *rules.neighbors)
        )
        channels = rules.members.shape[1]
        with be.current():
            self._history = be.full((rules.history_windows, channels), False)
            self._votes = be.full((channels,), 0.0)
        self._seen = 0

    def update(self, window: Array) -> np.ndarray:
        """The share of the retained windows in which each channel was flagged."""
        be, size = self._be, self._rules.history_windows
        with be.session():
            flagged = self._flag(window)
            slot = self._seen % size
            self._votes = self._votes + be.real(flagged) - be.real(self._history[slot, :])
            self._history[slot, :] = flagged
            self._seen += 1
            return be.to_host(self._votes).astype(float) / min(self._seen, size)

    def _flag(self, window: Array) -> Array:
        be, xp, rules = self._be, self._be.xp, self._rules
        # The first sample comes off before the cast, so that large offsets cost no digits.
        home = backend_of(window)
        with home.current():
            wide = widen(window, be.precision)
            first = home.xp.where(home.xp.isfinite(wide[:, :1]), wide[:, :1], 0.0)
            shifted = wide - first
        x = move(be, shifted)
        mean = be.row_means(x)[:, None]
        finite = xp.isfinite(mean[:, 0])
        x -= mean
        centred = scrub(be, x)
        x = (
            centred
            if rules.demean
            else centred + xp.where(finite[:, None], mean + move(be, first), 0.0)
        )
        members = self._members & finite
        size = rms(be, x)

        def z(values: Array) -> Array:
            by_type = xp.broadcast_to(values, members.shape)
            return xp.sum(
                xp.where(members, robust_scale(be, by_type, members).z(be, by_type), 0.0), axis=0
            )

        flagged = ~finite
        if "flat" in rules.methods:
            flagged |= size < self._flat
        if "variance" in rules.methods:
            flagged |= xp.abs(z(size)) > rules.variance_threshold
        if "hf_noise" in rules.methods:
            spectrum = power(be, x)
            below = int(np.sum(frequencies(x.shape[-1], rules.sfreq) <= rules.hf_cutoff))
            if below < spectrum.shape[-1]:
                high = xp.sum(spectrum[:, below:], axis=-1)
                share = ratio(be, high, high + xp.sum(spectrum[:, :below], axis=-1))
                flagged |= z(share) > rules.hf_threshold
        if "correlation" in rules.methods:
            flagged |= self._uncorrelated(
                centred, size if rules.demean else rms(be, centred), finite
            )
        return flagged & xp.any(self._members, axis=0)

    def _uncorrelated(self, centred: Array, sd: Array, finite: Array) -> Array:
        be, xp = self._be, self._be.xp

        def of_neighbors(values: Array) -> Array:
            return be.take_rows(values[None, ...], self._index[None, ...])[0, ...]

        covariance = be.vecdot(centred[:, None, :], of_neighbors(centred)) / centred.shape[-1]
        r = ratio(be, covariance, sd[:, None] * of_neighbors(sd))
        r = xp.where(self._unsigned[:, None], xp.abs(r), r)
        counted = self._filled & of_neighbors(finite)
        return (masked_mean(be, r, counted) < self._rules.corr_threshold) & xp.any(counted, axis=-1)
