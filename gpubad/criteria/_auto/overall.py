"""Each channel against the trusted ones, by medians over the whole recording."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad._spatial.geometry import is_placed
from gpubad.criteria._auto.bands import BETA, HIGH, MAINS, MID, THETA
from gpubad.criteria._auto.peers import peers
from gpubad.criteria._auto.regions import BRAIN_SLOPE
from gpubad.criteria._auto.residual import beside_alpha, residual
from gpubad.criteria._auto.sample import sample
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._auto.trust import trust
from gpubad.criteria._protocol import Context

# More windows than this make no median steadier.
_MOST_WINDOWS = 240
# A residual under this share of the signal is round-off between copies.
_ROUND_OFF = 1e-4
# Medians of n windows scatter, so evidence is divided by 1 + this / n.
_SCATTER = 0.8
# An open input's spectrum is at least this many times flatter than the trusted channels'.
_FLATTER = 1.3
# Blinks and alpha bend what neighbours predict in one band. A fault raises all by at least this.
CONFIRMS = 1.15
# Under an average reference, the channels' mean is below this share of their size.
_AVERAGED = 0.15
# It hides flat, weak and clipped channels. Without it they show plainly, and misfits count less.
_WITHOUT_AVERAGE = 0.7
# A detached channel's best |r| is under this share of the usual one, or this many times chance.
_APART, _BY_CHANCE = 1 / 3, 4.0
# Without positions, the channels may be intracranial. Those differ far more, from each other and
# over time, so evidence counts only this much.
_UNPLACED = 0.85
# A channel that holds less than this share of its neighbours' signal has lost the scalp.
_CARRIED = 0.35
# Where the trusted channels have a partner at this |r|, one that has none is not on the head.
_CLOSE_KNIT = 0.7


class Overall(NamedTuple):
    """Arrays are (items, channels) unless noted."""

    size: Array
    #: The size over that of the neighbours: of the EEG, in the mid band, and of the hum.
    gain: Array
    mid_gain: Array
    hum_gain: Array
    correlation: Array
    local_correlation: Array
    #: The residual as a multiple of what is expected there: from the neighbours, and from the
    #: whole head in the band where that is least.
    misfit: Array
    head_misfit: Array
    #: The share of the whole head's prediction that the channel lacks.
    lost: Array
    #: The misfit shows in every band.
    confirmed: Array
    #: The residual's densities in the EEG, mid, high and mains bands.
    densities: tuple[Array, ...]
    #: An open or floating input, which shares no signal with the healthy region.
    detached: Array
    #: (items, 1): of the usual trusted channel.
    usual_residual: Array
    usual_size: Array
    usual_correlation: Array
    #: (items, 1): how much being astray counts, which is most under an average reference.
    hiding: Array
    #: (items, 1): under 1 for short data.
    confidence: Array


def caution(context: Context) -> float:
    return 1.0 if is_placed(context.positions).any() else _UNPLACED


_GOLDEN = (5**0.5 - 1) / 2


def thinned_out(context: Context, x: Array) -> Array:
    """Enough of the windows for a statistic of the whole recording."""
    if x.shape[-1] <= _MOST_WINDOWS:
        return x
    # One from each stretch, at uneven places: an even step could lock onto a stimulus's period.
    stretch = np.arange(_MOST_WINDOWS)
    places = (stretch + stretch * _GOLDEN % 1) * (x.shape[-1] / _MOST_WINDOWS)
    chosen = context.backend.asarray(places.astype(np.int64))
    return context.xp.take(x, chosen, axis=-1)


def densities(context: Context, low: Array, *others: Array) -> tuple[Array, ...]:
    """The EEG, mid, high and mains amplitudes for each bin."""
    bands = context.shared(survey).bands
    width = max(1, bands.widths[THETA] + bands.widths[BETA])
    return low / width**0.5, *map(bands.density, others, (MID, HIGH, MAINS))


def overall(context: Context) -> Overall:
    be, xp = context.backend, context.xp
    whom, near = context.shared(trust), context.shared(peers)
    rest = context.shared(residual)
    valid = thinned_out(context, context.shared(survey).valid)
    own = context.shared(survey).amplitudes
    each = [
        *(rest.size, rest.low, rest.local_size, rest.correlation, rest.local_correlation),
        *(
            rest.predicted,
            rest.lost,
            own[:, :, MID, :],
            own[:, :, MAINS, :],
            rest.mid,
            rest.high,
            rest.mains,
            *xp.unstack(rest.unexplained, axis=2),
        ),
    ]
    stack = xp.stack([thinned_out(context, values) for values in each], axis=2)
    medians = middle(be, stack, valid[:, :, None, :])
    size, low, _, r, local_r, predicted, lost, own_mid, own_hum, *noise = xp.unstack(
        medians[..., :12], axis=-1
    )
    usual = near.usual(context, xp.concat([medians[..., :4], whom.closest[..., None]], axis=-1))
    usual_own, usual_low, usual_size, usual_r, usual_closest = xp.unstack(usual, axis=-1)
    floor = _ROUND_OFF * usual_own
    context.doubt(
        (usual_low <= floor)[:, 0],
        "Most channels are identical or flat, so there is nothing to compare. "
        "They may be copies of one signal.",
    )
    residuals = xp.concat([low[..., None], medians[..., 12:]], axis=-1)
    misfits = ratio(be, residuals, xp.maximum(near.expected(context, residuals), floor[..., None]))
    # Beside a failed patch, a healthy channel is predicted from farther away.
    misfit = misfits[..., 0] / xp.where(near.trusted, near.remoteness, 1.0)
    head_misfit = xp.min(misfits[..., 1:], axis=-1)
    if context.ch_type in MEG_TYPES:
        usual_size, local_r = usual_own, r
    has_mid = context.shared(survey).bands.widths[MID] > 0
    sizes = xp.stack([size, own_mid if has_mid else size, own_hum], axis=-1)
    gain, mid_gain, hum_gain = xp.unstack(ratio(be, sizes, near.nearby(context, sizes)), axis=-1)
    open_input = whom.slope < xp.clip(near.usual(context, whom.slope) / _FLATTER, max=BRAIN_SLOPE)
    some = context.shared(sample)
    mean = beside_alpha(context, xp.mean(some.coefficients, axis=1, keepdims=True))
    averaged = middle(be, xp.sqrt(be.vecdot(mean, mean)), some.valid) < _AVERAGED * usual_size
    chance = some.overall_chance
    unrelated = whom.closest < xp.minimum(
        xp.maximum(_APART * usual_closest, _BY_CHANCE * chance), usual_closest / 2
    )
    lonely = whom.closest < _BY_CHANCE * chance
    stranger = (((usual_closest > _CLOSE_KNIT) | lonely) & whom.placed) | open_input
    carried = (r * size > _CARRIED * predicted) & (r > _BY_CHANCE * chance)
    return Overall(
        size,
        gain,
        mid_gain,
        hum_gain,
        r,
        local_r,
        misfit,
        head_misfit * float(near.head is not None),
        xp.clip(lost, min=0.0, max=1.0),
        (head_misfit > CONFIRMS) | (head_misfit == 0),
        densities(context, low, *noise),
        whom.outside & stranger & unrelated & ~carried,
        xp.maximum(usual_low, floor),
        xp.maximum(usual_size, floor),
        usual_r,
        _WITHOUT_AVERAGE + (1 - _WITHOUT_AVERAGE) * be.real(averaged),
        caution(context) / (1 + _SCATTER / xp.clip(be.count(valid), min=_SCATTER)),
    )
