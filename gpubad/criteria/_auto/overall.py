"""Each channel against the trusted ones, by medians over the whole recording."""

from typing import NamedTuple

from gpubad._backend import Array
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad.criteria._auto.bands import BETA, HIGH, MAINS, MID, THETA
from gpubad.criteria._auto.peers import peers
from gpubad.criteria._auto.regions import BRAIN_SLOPE, OPEN_SLOPE
from gpubad.criteria._auto.residual import residual
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._auto.trust import trust
from gpubad.criteria._bandwidth import spread_out
from gpubad.criteria._protocol import Context

# More windows than this make no median steadier.
_MOST_WINDOWS = 240
# A residual under this share of the signal is round-off between copies.
_ROUND_OFF = 1e-4
# Medians of n windows scatter, so evidence is divided by 1 + this / n.
_SCATTER = 0.8
# A channel that holds less than this share of its neighbours' signal has lost the scalp.
_CARRIED = 0.35
# Where the trusted channels have a partner at this |r|, one that has none is not on the head.
_CLOSE_KNIT = 0.55


class Overall(NamedTuple):
    """Arrays are (items, channels) unless noted."""

    size: Array
    #: The size over that of the neighbours.
    gain: Array
    correlation: Array
    local_correlation: Array
    #: The residual as a multiple of what is expected there: from the neighbours, and from the
    #: whole head in the band where that is least.
    misfit: Array
    head_misfit: Array
    #: The residual's densities in the EEG, mid, high and mains bands.
    densities: tuple[Array, ...]
    #: An open or floating input, which shares no signal with the healthy region.
    detached: Array
    #: (items, 1): of the usual trusted channel.
    usual_residual: Array
    usual_size: Array
    usual_correlation: Array
    #: (items, 1): under 1 for short data.
    confidence: Array


def thinned_out(context: Context, x: Array) -> Array:
    """Enough of the windows for a statistic of the whole recording."""
    if x.shape[-1] <= _MOST_WINDOWS:
        return x
    chosen = context.backend.asarray(spread_out(x.shape[-1], _MOST_WINDOWS))
    return context.xp.take(x, chosen, axis=-1)


def densities(context: Context, low: Array, *others: Array) -> tuple[Array, ...]:
    """The EEG, mid, high and mains amplitudes for each bin."""
    bands = context.shared(survey).bands
    width = max(1, bands.widths[THETA] + bands.widths[BETA])
    return low / width**0.5, *map(bands.density, others, (MID, HIGH, MAINS))


def overall(context: Context) -> Overall:
    be, xp = context.backend, context.xp
    whom, near, rest = (context.shared(step) for step in (trust, peers, residual))
    valid = thinned_out(context, context.shared(survey).valid)
    each = [
        *(rest.size, rest.low, rest.local_size, rest.correlation, rest.local_correlation),
        *(rest.predicted, rest.mid, rest.high, rest.mains, *xp.unstack(rest.unexplained, axis=2)),
    ]
    stack = xp.stack([thinned_out(context, values) for values in each], axis=2)
    medians = middle(be, stack, valid[:, :, None, :])
    size, low, _, r, local_r, predicted, *noise = xp.unstack(medians[..., :9], axis=-1)
    usual = near.usual(context, xp.concat([medians[..., :4], whom.closest[..., None]], axis=-1))
    usual_own, usual_low, usual_size, usual_r, usual_closest = xp.unstack(usual, axis=-1)
    floor = _ROUND_OFF * usual_own
    context.doubt(
        (usual_low <= floor)[:, 0],
        "Most channels are identical or flat, so there is nothing to compare. "
        "They may be copies of one signal.",
    )
    residuals = xp.concat([low[..., None], medians[..., 9:]], axis=-1)
    misfits = ratio(be, residuals, xp.maximum(near.expected(context, residuals), floor[..., None]))
    # Beside a failed patch, a healthy channel is predicted from farther away.
    misfit = misfits[..., 0] / xp.where(near.trusted, near.remoteness, 1.0)
    head_misfit = xp.min(misfits[..., 1:], axis=-1) * (near.head is not None)
    if context.ch_type in MEG_TYPES:
        usual_size, local_r = usual_own, r
    open_input = (whom.slope < OPEN_SLOPE) & (near.usual(context, whom.slope) > BRAIN_SLOPE)
    stranger = (usual_closest > _CLOSE_KNIT) | open_input
    carried = r * size > _CARRIED * predicted
    return Overall(
        size,
        ratio(be, size, near.nearby(context, size)),
        r,
        local_r,
        misfit,
        head_misfit,
        densities(context, low, *noise),
        whom.outside & stranger & (2 * whom.closest < usual_closest) & ~(carried & (r > 0.1)),
        xp.maximum(usual_low, floor),
        xp.maximum(usual_size, floor),
        usual_r,
        1 / (1 + _SCATTER / xp.clip(be.count(valid), min=_SCATTER)),
    )
