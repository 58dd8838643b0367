"""The few numbers that are kept of each window, for the verdict and its reasons."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio
from gpubad.criteria._auto.bands import EEG, Band
from gpubad.criteria._auto.features import STRETCH
from gpubad.criteria._auto.graph import nearest_count
from gpubad.criteria._auto.layout import from_planes
from gpubad.criteria._auto.network import Opinion
from gpubad.criteria._auto.powers import Measured, Powers

# Activity stands out at this multiple of the usual residual, and the second of the EEG's size.
_STANDS_OUT, _STRONG = 5.0, 1.5


class Timeline(NamedTuple):
    """Arrays are (items, channels, windows)."""

    #: The network's log odds of a fault, and the log of its size.
    odds: Array
    size: Array
    #: (..., bands): what the median of the neighbours leaves, as a multiple of the usual amplitude.
    excess: Array
    #: In the EEG bands: the channel's amplitude, and its ratio to that median's.
    amplitude: Array
    gain: Array
    #: The voltage in those bands to the closest of the nearest neighbours, and which channel it is.
    gap: Array
    closest: Array
    #: The same voltage to the middle one of them.
    spacing: Array
    #: An EEG band is as large as a fault, with a field or without.
    outstanding: Array


def summarise(be: Backend, measured: Measured, usual: Array, opinion: Opinion) -> list[Array]:
    """The `Timeline` of a section, its votes on each channel's kind, and its interference."""
    index, eeg = measured.graph.index, usual[..., -1:]
    nearest = index[..., : nearest_count(index.shape[1])]
    excess, *measures = _measures(be, measured.powers, usual[..., : len(Band)], eeg, nearest)
    stretch = be.asarray(np.arange(opinion.odds.shape[-1]) // STRETCH)
    kinds = _votes(be, opinion.odds, opinion.kinds, stretch)
    interference = _relative(be, measured.lines, eeg)
    return [opinion.odds, opinion.size, from_planes(be, excess), *measures, kinds, interference]


@formula
def _relative(be: Backend, lines: Array, eeg: Array) -> Array:
    return ratio(be, lines[:, None], be.xp.sqrt(eeg[..., 0, 0]))


@formula
def _votes(be: Backend, odds: Array, kinds: Array, stretch: Array) -> Array:
    # A good channel has a kind too, by its worst windows, in case the sensitivity is raised.
    weights = be.xp.clip(odds, min=0.0, max=4.0) + 1e-3 / (1 + be.xp.clip(-odds, min=0.0)) ** 2
    return be.xp.sum(weights[..., None] * be.xp.take(kinds, stretch, axis=2), axis=2)


@formula
def _measures(
    be: Backend, powers: Powers, usual: Array, eeg: Array, nearest: Array
) -> tuple[Array, ...]:
    xp = be.xp
    own, median = (xp.sum(x[..., EEG], axis=-1) for x in (powers.own, powers.median))
    gaps = xp.sum(powers.gaps[..., : nearest.shape[-1], EEG], axis=-1)
    slot = xp.argmin(gaps, axis=-1)
    is_large = powers.residual > xp.maximum(_STANDS_OUT**2 * usual, _STRONG**2 * eeg)
    return (
        # As planes, one by one, so that a kernel fills them in the loop of the others.
        xp.stack(xp.unstack(xp.sqrt(ratio(be, powers.residual, usual)), axis=-1), axis=0),
        xp.sqrt(own),
        xp.sqrt(ratio(be, own, median)),
        xp.sqrt(xp.min(gaps, axis=-1)),
        be.real(be.take_along(nearest, slot)),
        xp.sqrt(be.median_of(gaps, 3)),
        xp.any(is_large[..., Band.DELTA : Band.MID], axis=-1),
    )
