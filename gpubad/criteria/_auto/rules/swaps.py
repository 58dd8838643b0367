"""Two channels whose plugs are exchanged."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._common.checks import listing
from gpubad._numerics.correlation import diagonal, pairs_of
from gpubad._numerics.moments import masked_mean, ratio, share
from gpubad._numerics.rolling import long_runs
from gpubad._spatial.geometry import is_placed
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.changes import SMOOTHING
from gpubad.criteria._auto.evidence.levels import overall
from gpubad.criteria._auto.evidence.pairs import calm_signals, nearby_pairs
from gpubad.criteria._auto.evidence.peers import peers
from gpubad.criteria._auto.evidence.places import FEWEST_PLACED
from gpubad.criteria._auto.evidence.residual import surveyed
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._auto.evidence.trust import trust
from gpubad.criteria._auto.rules.base import LONG, AutoCriterion, all_of, confidence
from gpubad.criteria._auto.rules.distortion import detached
from gpubad.criteria._auto.rules.verdict import EXPLAINS_MEDIAN, course, throughout
from gpubad.criteria._protocol import CannotRun, Context, Finding

# Each of the two must fit the other's place within this multiple of the usual residual.
_FITS = 2.5
# They must fit so much better there than at home. Nearby channels help to predict each other,
# which flatters a swap between them, so they need the square of it.
_SWAP_GAIN = 1.35
# The whole head must miss them too, in every band: a field can bend what neighbours predict.
_SWAP_MISFIT = 1.15
# The test for a swap is specific, so this much misfit is enough to have a stretch tested.
_SUSPECT = 1.3


@dataclass(frozen=True)
class Swapped(AutoCriterion):
    """Two channels that each fit the other's place much better than their own."""

    name: ClassVar[str] = "swapped"

    def evaluate(self, context: Context) -> Finding:
        placed = is_placed(context.positions)
        if context.ch_type != "eeg" or placed.sum() < FEWEST_PLACED:
            raise CannotRun(
                f"needs the positions of at least {FEWEST_PLACED} scalp electrodes; pass positions="
            )
        if not placed.all():
            names = listing(np.array(context.ch_names)[~placed], most=len(placed))
            context.skip(self.name, f"not run on {names}: no position; pass positions=")
        be, xp = context.backend, context.xp
        own = be.arange(context.shape[1])
        when = _suspect_windows(context)
        free = context.usable & context.shared(trust).placed & ~context.shared(detached)
        partner, score = _best_partners(be, _swap_gains(context, when), free)
        mutual = be.take_along(partner, partner) == own
        nearby = xp.broadcast_to(context.shared(nearby_pairs), (*partner.shape, context.shape[1]))
        close = be.real(be.take_along(nearby, partner[..., None])[..., 0])
        when &= be.take_rows(when, partner)
        misfit = xp.min(context.shared(overall).misfit[:, :, Band.THETA :, 0], axis=2)
        if (change := context.shared(course)) is not None:
            during = masked_mean(be, change.misfit, when)
            misfit = xp.where(xp.all(when, axis=-1), misfit, xp.maximum(during, misfit))
        swapped = all_of(
            be,
            score / _SWAP_GAIN ** (1 + close) * context.shared(confidence),
            xp.sqrt(misfit * be.take_along(misfit, partner)) / _SWAP_MISFIT,
            mutual,
        )
        return self.finding(
            context, "swapped with {others}: check the two plugs", score, swapped,
            group=xp.where(mutual, xp.minimum(partner, own), own),
            bad_windows=when & (swapped * self.sensitivity >= 1)[..., None],
        )  # fmt: skip


@formula
def _best_partners(be: Backend, gain: Array, free: Array) -> tuple[Array, Array]:
    xp = be.xp
    gain = xp.where(pairs_of(be, free), xp.maximum(gain, xp.matrix_transpose(gain)), 0.0)
    return xp.argmax(gain, axis=-1), xp.max(gain, axis=-1)


def _suspect_windows(context: Context) -> Array:
    """For each channel, the long stretches in which it has left its neighbours; else all time."""
    be, xp = context.backend, context.xp
    valid, change = context.shared(surveyed).valid, context.shared(course)
    if change is None:
        return xp.ones_like(context.shared(surveyed).silent)
    # Plugs stay where they are for a while; blinks come and go.
    away = long_runs(be, (change.misfit >= _SUSPECT) | ~valid, SMOOTHING + 2) & valid
    often = share(be, away, valid)
    always = context.shared(throughout)[:, :, -1, 0] >= 1
    return away | (often < xp.where(always, be.full((), EXPLAINS_MEDIAN), 2 * LONG))[..., None]


def _swap_gains(context: Context, when: Array) -> Array:
    """[i, j]: how much better channels i and j fit each other's places than their own, in the
    windows `when` of channel i."""
    be, xp = context.backend, context.xp
    own, predicted = context.shared(calm_signals)
    chosen = be.real(xp.take(when, context.shared(sample).chosen, axis=-1))
    weights = ratio(be, chosen, xp.sum(chosen, axis=-1, keepdims=True))
    rows = (*context.shape[:2], -1)

    def products(pair: tuple[Array, Array]) -> Array:
        weighted = xp.reshape(_weighted(be, pair[0], weights), rows)
        return be.matmul(weighted, xp.matrix_transpose(xp.reshape(pair[1], rows)))

    powers = [be.matmul(weights, xp.matrix_transpose(x)) for x in _powers(be, own, predicted)]
    diagonals = [diagonal(be, x)[..., None] for x in powers]
    usual = context.shared(peers).usual(be, diagonals[-1])
    there, back = be.map(products, [(own, predicted), (predicted, own)])
    return _gains(be, powers, diagonals, there, back, usual)


@formula
def _weighted(be: Backend, x: Array, weights: Array) -> Array:
    return x * weights[..., None]


@formula
def _powers(be: Backend, own: Array, predicted: Array) -> list[Array]:
    return [be.vecdot(x, x) for x in (own, predicted, own - predicted)]


@formula
def _gains(
    be: Backend,
    powers: list[Array],
    diagonals: list[Array],
    there: Array,
    back: Array,
    usual: Array,
) -> Array:
    """`powers` are of the signals, their predictions and what those leave; `there` and `back` are
    the products of signals and predictions."""
    xp, (own, predicted, home) = be.xp, powers

    def better(size: Array, products: Array, home: Array) -> Array:
        cost = xp.clip(size - 2 * products, min=0.0) + 30 * be.eps * size
        # A channel that is bad in another way fits nowhere, however much better than at home.
        well = cost < _FITS**2 * usual
        return xp.where(well & (home > _SWAP_MISFIT * cost), ratio(be, home, cost), 0.0)

    there = better(diagonals[0] + predicted, there, diagonals[2])
    return (there * better(diagonals[1] + own, back, home)) ** 0.25
