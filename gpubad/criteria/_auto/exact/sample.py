"""What the tests on pairs and on the whole recording share: some windows, and whom to trust."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle, percentiles
from gpubad._spatial.geometry import is_placed
from gpubad._spatial.neighbors import nearest_sensors, to_adjacency
from gpubad._spatial.splines import cache
from gpubad.criteria._auto.bands import Band, Bands
from gpubad.criteria._auto.graph import by_place, likeness_of, nearest_count
from gpubad.criteria._auto.network import KINDS
from gpubad.criteria._auto.sections import judged, places
from gpubad.criteria._auto.verdict import Verdict, verdict
from gpubad.criteria._protocol import Context

# A window is turned down by how much the channel at this percentile swells, as in a blink.
_SWELLING = 89
# Electrodes are nearby within this many places, or a third of a sparse cap.
_NEARBY = 14
# Statistics of n windows scatter, so evidence is divided by 1 + this / n.
_SCATTER = 0.8


class Sample(NamedTuple):
    #: (items, 1, sampled)
    valid: Array
    #: (items, channels, sampled, coefficients) of theta and beta, in which a healthy head is
    #: smoothest, with loud windows turned down.
    calm: Array
    #: The same shape: the median of the nearest trusted channels.
    predicted: Array
    #: (items, channels, sampled): each one's share in a bad channel's episodes, or in all time.
    shares: Array
    #: (items, channels, channels)
    likeness: Array
    #: (items, channels): good by the network, and the kind of fault that it would be.
    trusted: Array
    kind: Array
    #: (items, 1): under 1 for short data.
    confidence: Array

    def has(self, be: Backend, *kinds: str) -> Array:
        """The channels that are bad in one of these ways."""
        return ~self.trusted & be.xp.any(
            self.kind[..., None] == be.asarray([KINDS.index(own) for own in kinds]), axis=-1
        )


def sample(context: Context) -> Sample:
    be, xp, found = context.backend, context.xp, context.shared(judged)
    said = context.shared(verdict, 1.0)
    valid, shares = _sampled(be, said, found.seen.valid, be.asarray(found.sampled))
    trusted, kind, confidence = _whom(be, said.badness, found.kinds, valid)
    own, power = _beside_alpha(be, found.bands, found.sample)
    louder = xp.matrix_transpose(ratio(be, power, middle(be, power, valid)[..., None]))
    (swell,) = percentiles(be, louder, trusted[:, None, :], _SWELLING)
    calm = _turned_down(be, own, swell[:, None, :, 0], valid)
    likeness = likeness_of(be, found.bands, found.sample, valid)
    known = context.shared(places)
    witnesses = be.smallest(by_place(be, known, likeness, trusted), nearest_count(context.shape[1]))
    predicted = _median_of(be, calm, witnesses, likeness, known.placed, trusted)
    return Sample(valid, calm, predicted, shares, likeness, trusted, kind, confidence)


@formula
def _sampled(be: Backend, said: Verdict, valid: Array, sampled: Array) -> tuple[Array, Array]:
    xp = be.xp
    valid, during = xp.take(valid, sampled, axis=-1), xp.take(said.episodes, sampled, axis=-1)
    is_timed = (said.badness >= 1) & xp.any(during & valid, axis=-1)
    counted = valid & (during | ~is_timed[..., None])
    return valid, ratio(be, be.real(counted), be.count(counted)[..., None])


@formula
def _median_of(
    be: Backend, x: Array, rows: Array, likeness: Array, placed: Array, trusted: Array
) -> Array:
    """In the polarity of the nearest, which also stands in where too few are trusted."""
    xp = be.xp
    rows = xp.where(be.take_rows(trusted, rows), rows, rows[..., :1])
    sign = 1 - 2 * be.real((be.take_along(likeness, rows) < 0) & ~placed[:, None])
    return be.median_of(be.take_rows(x, rows) * (sign * sign[..., :1])[..., None, None], 2)


@formula
def _beside_alpha(be: Backend, bands: Bands, spectrum: Array) -> tuple[Array, Array]:
    is_kept = np.repeat(bands.members[:, Band.ALPHA] == 0, 2)[bands.eeg]
    own = spectrum[..., bands.eeg] * be.asarray(is_kept * 1.0)
    return own, be.vecdot(own, own)


@formula
def _turned_down(be: Backend, x: Array, loudness: Array, valid: Array) -> Array:
    return x * be.xp.where(valid, be.xp.clip(loudness, min=1.0) ** -0.5, 0.0)[..., None]


@formula
def _whom(be: Backend, badness: Array, kinds: Array, valid: Array) -> tuple[Array, Array, Array]:
    confidence = 1 / (1 + _SCATTER / be.xp.clip(be.count(valid), min=_SCATTER))
    return badness < 1, be.xp.argmax(kinds, axis=-1), confidence


def nearby_pairs(context: Context) -> Array:
    """(channels, channels); true also where a position is missing."""

    def build() -> tuple[np.ndarray, ...]:
        placed = is_placed(context.positions)
        near = to_adjacency(nearest_sensors(context.positions, min(_NEARBY, len(placed) // 3)))
        return (near | near.T | ~placed | ~placed[:, None],)

    return context.backend.asarray(cache.get(("nearby", context.positions.tobytes()), build)[0])
