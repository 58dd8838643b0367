"""Two channels whose plugs are exchanged."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._common.checks import listing
from gpubad._numerics.correlation import diagonal, pairs_of
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad._spatial.geometry import is_placed
from gpubad.criteria._auto.base import AutoCriterion
from gpubad.criteria._auto.exact.places import FEWEST_PLACED
from gpubad.criteria._auto.exact.sample import Sample, nearby_pairs, sample
from gpubad.criteria._auto.sections import places
from gpubad.criteria._auto.verdict import Verdict, verdict
from gpubad.criteria._protocol import CannotRun, Context, Finding

# Each of the two must fit the other's place within this multiple of the usual residual.
_FITS = 2.5
# They must fit so much better there than at home. Nearby channels help to predict each other,
# which flatters a swap between them, so they need the square of it.
_SWAP_GAIN = 1.35
# Each alone must gain this much.
_EACH_GAINS = 1.15
# The network must suspect the two as well. The test is specific, so this badness is enough.
# Healthy channels that lie close may pass the test, above all on a sparse cap, and take more.
_SUSPECT, _SUSPECT_IF_CLOSE, _SPARSE_AND_DENSE = 0.27, (0.6, 0.45), (14, 48)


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
        be, some, said = context.backend, context.shared(sample), context.shared(verdict, 1.0)
        when, free = _suspects(be, some, said, context.usable, context.shared(places).placed)
        partner, score = _best_partners(be, _swap_gains(context), free)
        nearby, sensitivity = context.shared(nearby_pairs), float(self.sensitivity)
        suspect = np.interp(context.shape[1], _SPARSE_AND_DENSE, _SUSPECT_IF_CLOSE).item()
        badness, group = _swaps(be, some, said, partner, score, nearby, suspect, sensitivity)
        return self.finding(
            context,
            "swapped with {others}: check the two plugs",
            score,
            badness,
            group=group,
            bad_windows=_while_swapped(be, when, partner, badness),
        )


@formula
def _suspects(
    be: Backend, some: Sample, said: Verdict, usable: Array, placed: Array
) -> tuple[Array, Array]:
    """A bad channel's episodes, and else all time; and who may be swapped."""
    when = said.episodes | some.trusted[..., None]
    return when, usable & placed & ~some.has(be, "dead", "mains", "hiss")


@formula
def _best_partners(be: Backend, gain: Array, free: Array) -> tuple[Array, Array]:
    xp = be.xp
    gain = xp.where(pairs_of(be, free), xp.maximum(gain, xp.matrix_transpose(gain)), 0.0)
    return xp.argmax(gain, axis=-1), xp.max(gain, axis=-1)


@formula
def _swaps(
    be: Backend,
    some: Sample,
    said: Verdict,
    partner: Array,
    score: Array,
    nearby: Array,
    suspect: float,
    sensitivity: float,
) -> tuple[Array, Array]:
    """The badness and the groups."""
    xp, own = be.xp, be.arange(partner.shape[-1])
    mutual = be.take_along(partner, partner) == own
    nearby = xp.broadcast_to(nearby, (*partner.shape, partner.shape[-1]))
    is_close = be.take_along(nearby, partner[..., None])[..., 0]
    gain = score * some.confidence / _SWAP_GAIN
    suspicion = xp.sqrt(said.badness * be.take_along(said.badness, partner))
    close = xp.minimum(gain / _SWAP_GAIN, suspicion / suspect)
    badness = xp.where(is_close, close, xp.minimum(gain, suspicion / _SUSPECT)) * sensitivity
    return xp.where(mutual, badness, 0.0), xp.where(mutual, xp.minimum(partner, own), own)


@formula
def _while_swapped(be: Backend, when: Array, partner: Array, badness: Array) -> Array:
    return when & be.take_rows(when, partner) & (badness >= 1)[..., None]


def _swap_gains(context: Context) -> Array:
    """[i, j]: how much better channels i and j fit each other's places than their own, in the
    episodes of channel i."""
    be, xp, some = context.backend, context.xp, context.shared(sample)
    own, predicted, weights = some.calm, some.predicted, some.shares
    rows = (*context.shape[:2], -1)

    def products(pair: tuple[Array, Array]) -> Array:
        weighted = xp.reshape(_weighted(be, pair[0], weights), rows)
        return be.matmul(weighted, xp.matrix_transpose(xp.reshape(pair[1], rows)))

    powers = [be.matmul(weights, xp.matrix_transpose(x)) for x in _powers(be, own, predicted)]
    diagonals = [diagonal(be, x)[..., None] for x in powers]
    usual = middle(be, diagonals[-1][..., 0], some.trusted)[:, None, None]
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
        return xp.where(well & (home > _EACH_GAINS * cost), ratio(be, home, cost), 0.0)

    there = better(diagonals[0] + predicted, there, diagonals[2])
    return (there * better(diagonals[1] + own, back, home)) ** 0.25
