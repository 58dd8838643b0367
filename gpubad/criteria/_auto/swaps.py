"""Two channels whose plugs are exchanged."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array
from gpubad._common.checks import listing
from gpubad._numerics.correlation import (
    diagonal,
    off_diagonal,
)
from gpubad._numerics.moments import masked_mean, ratio, share
from gpubad._numerics.rolling import long_runs
from gpubad._spatial.geometry import is_placed
from gpubad.criteria._auto.base import EXPLAINS_MEDIAN, LONG, AutoCriterion, all_of
from gpubad.criteria._auto.changes import SMOOTHING, changes
from gpubad.criteria._auto.mismatch import parted
from gpubad.criteria._auto.overall import overall
from gpubad.criteria._auto.pairs import calm_signals, nearby_pairs
from gpubad.criteria._auto.peers import peers
from gpubad.criteria._auto.sample import sample
from gpubad.criteria._auto.survey import survey
from gpubad.criteria._auto.trust import trust
from gpubad.criteria._protocol import CannotRun, Context, Finding

# Fewer electrodes than this do not predict each other well enough.
_FEWEST_FOR_SWAPS = 12
# Each of the two must fit the other's place at least a little better than its own ...
_BETTER = 1.1
# ... and fit it well: within this multiple of the usual residual, or this share of its size.
_FITS_RESIDUAL, _FITS_SIZE = 2.5, 0.6
# Together they must fit so much better, and misfit so much at home. Nearby channels help to
# predict each other, which flatters a swap between them, so they need the second figure more.
_SWAP_GAIN, _NEARBY_GAIN = 1.28, 0.7
_SWAP_MISFIT, _NEARBY_MISFIT = 1.0, 0.6
# The whole head must miss them too, in every band: blinks alone can bend what neighbours predict.
_SWAP_HEAD_MISFIT = 1.15
# With this misfit over the whole recording, a few such windows do not tell the time.
_THROUGHOUT = 2.0
# The test for a swap is specific, so it is made on the windows with this weaker evidence or misfit.
_SUSPECT, _SUSPECT_MISFIT = 0.7, 1.5


@dataclass(frozen=True)
class Swapped(AutoCriterion):
    """Two channels that each fit the other's place much better than their own."""

    name: ClassVar[str] = "swapped"

    def evaluate(self, context: Context) -> Finding:
        placed = is_placed(context.positions)
        if context.ch_type != "eeg" or placed.sum() < _FEWEST_FOR_SWAPS:
            raise CannotRun(
                f"needs the positions of at least {_FEWEST_FOR_SWAPS} scalp electrodes; "
                "pass positions="
            )
        if not placed.all():
            names = listing(np.array(context.ch_names)[~placed], most=len(placed))
            context.skip(self.name, f"not run on {names}: no position; pass positions=")
        be, xp = context.backend, context.xp
        whole, own = context.shared(overall), be.arange(context.shape[1])
        when = _suspect_windows(context)
        free = context.usable & context.shared(trust).placed & ~whole.detached
        pairs = free[:, :, None] & free[:, None, :] & off_diagonal(be, context.shape[1])
        gain, misfit = _swap_gains(context, when)
        gain = xp.where(pairs, gain, 0.0)
        gain = xp.maximum(gain, xp.matrix_transpose(gain))
        partner, score = xp.argmax(gain, axis=-1), xp.max(gain, axis=-1)
        mutual = be.take_along(partner, partner) == own
        close = be.real(xp.any(context.shared(nearby_pairs) & (partner[..., None] == own), axis=-1))

        def together(value: Array) -> Array:
            return xp.sqrt(value * be.take_along(value, partner))

        when &= be.take_rows(when, partner)
        head, change = whole.head_misfit, context.shared(changes)
        passing = ~xp.all(when, axis=-1)
        misfit = xp.maximum(misfit * be.real(passing), whole.misfit)
        if change is not None:
            head = xp.maximum(masked_mean(be, change.head_misfit, when) * be.real(passing), head)
        evidence = all_of(
            context,
            score / (_SWAP_GAIN + _NEARBY_GAIN * close) * whole.confidence,
            together(misfit) / (_SWAP_MISFIT + _NEARBY_MISFIT * close),
            together(head) / _SWAP_HEAD_MISFIT,
            mutual,
        )
        return self.verdict(
            context, "swapped with {others}: check the two plugs", score, evidence,
            group=xp.where(mutual, xp.minimum(partner, own), own),
            bad_windows=when & (evidence * self.sensitivity >= 1)[..., None],
        )  # fmt: skip


def _suspect_windows(context: Context) -> Array:
    """For each channel, the long stretches in which it has left its neighbours; else all time."""
    be, xp = context.backend, context.xp
    seen, change = context.shared(survey), context.shared(changes)
    evidence = context.shared(parted)
    if change is None or evidence is None:
        return xp.ones_like(seen.silent)
    away = (evidence >= _SUSPECT) | (change.excess[0] >= _SUSPECT_MISFIT)
    # Plugs stay where they are for a while; blinks come and go.
    away = long_runs(be, away | ~seen.valid, SMOOTHING + 2) & seen.valid
    often, misfit = share(be, away, seen.valid), context.shared(overall).misfit
    throughout = (misfit > _THROUGHOUT) & (often < EXPLAINS_MEDIAN)
    return away | (throughout | (often < 2 * LONG))[..., None]


def _swap_gains(context: Context, when: Array) -> tuple[Array, Array]:
    """[i, j]: how much better channels i and j fit each other's places than their own, in the
    windows `when` of channel i. Also each channel's misfit at home, in its windows."""
    be, xp = context.backend, context.xp
    own, predicted = context.shared(calm_signals)
    chosen = be.real(xp.take(when, context.shared(sample).chosen, axis=-1))
    weights = ratio(be, chosen, xp.sum(chosen, axis=-1, keepdims=True))
    rows = (*context.shape[:2], -1)

    def mean_power(x: Array) -> Array:
        return be.matmul(weights, xp.matrix_transpose(be.vecdot(x, x)))

    own_power, predicted_power, home = map(mean_power, (own, predicted, own - predicted))
    at_home = diagonal(be, home)[..., None]
    usual = context.shared(peers).usual(context, at_home)

    def better(
        first: Array, first_power: Array, second: Array, second_power: Array, home: Array
    ) -> Array:
        weighted = xp.reshape(first * weights[..., None], rows)
        products = be.matmul(weighted, xp.matrix_transpose(xp.reshape(second, rows)))
        size = diagonal(be, first_power)[..., None] + second_power
        cost = xp.clip(size - 2 * products, min=0.0) + 30 * be.eps * size
        # A channel that is bad in another way fits nowhere, however much better than at home.
        well = cost < xp.maximum(_FITS_RESIDUAL**2 * usual, _FITS_SIZE**2 * size)
        return xp.where(well & (home > _BETTER**2 * cost), ratio(be, home, cost), 0.0)

    there = better(own, own_power, predicted, predicted_power, at_home)
    back = better(predicted, predicted_power, own, own_power, home)
    return (there * back) ** 0.25, xp.sqrt(ratio(be, at_home, usual))[..., 0]
