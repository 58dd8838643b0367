"""Exact quantiles, MADs and robust z-scores along the last axis.

Quantiles follow MATLAB, which is NumPy's ``hazen``. One sort serves every statistic of a row.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._backend.base import LONG_ROW, SHORT_ROW
from gpubad._backend.kernels.ranks import quantile_position

IQR_TO_SD = 0.7413
MAD_TO_SD = 1.4826
_LARGEST_Z = 1e9
# The lengths on which a kernel is checked: within one block of threads, and over several.
_SHORT_PROBE, _LONG_PROBE = 190, 2601
# Under these, sorting is done before the kernel that selects ranks has filled its lanes or begun.
_MANY_ROWS, _MANY_VALUES = 64, 1 << 16


def sorted_quantile(ordered: Array, q: float) -> Array:
    position = quantile_position(ordered.shape[-1], q)
    low, high = ordered[..., math.floor(position)], ordered[..., math.ceil(position)]
    return low + (high - low) * (position % 1)


def sorted_iqr(ordered: Array) -> Array:
    return sorted_quantile(ordered, 0.75) - sorted_quantile(ordered, 0.25)


def sorted_mad(be: Backend, ordered: Array) -> Array:
    """The unscaled MAD with no second sort.

    The k values nearest to the median are adjacent in sorted order, so the k-th smallest
    deviation is the smallest reach from the median to both ends of a run of k values.
    """
    xp = be.xp
    n = ordered.shape[-1]
    centre = sorted_quantile(ordered, 0.5)[..., None]
    half = n // 2
    below, above = centre - ordered[..., : half + 1], ordered[..., (n - 1) // 2 :] - centre
    lower = xp.min(xp.maximum(below, above), axis=-1)
    if n % 2:
        return lower
    return (lower + xp.min(xp.maximum(below[..., :-1], above[..., 1:]), axis=-1)) * 0.5


def iqr_and_mad(
    be: Backend, x: Array, *, iqr: bool = True, mad: bool = True, less: Array | None = None
) -> tuple[Array, Array]:
    """Both spreads of finite rows, from one sort or the fused kernel; 0 for one not asked for.

    With `less`, an array of the same shape, they are those of the difference.
    """

    def portable(rows: Array, iqr: bool, mad: bool, less: Array | None) -> Array:
        ordered = be.sort(rows if less is None else rows - less)
        zeros = be.xp.zeros_like(ordered[..., 0])
        parts = [sorted_iqr(ordered) if iqr else zeros, sorted_mad(be, ordered) if mad else zeros]
        return be.xp.stack(parts, axis=-1)

    # Long rows take another course through a kernel than short ones, which leave threads idle.
    length = _LONG_PROBE if x.shape[-1] > _SHORT_PROBE else _SHORT_PROBE

    def probe(noise: Callable[..., Array]) -> tuple[Any, ...]:
        return noise(5, length), iqr, mad, None if less is None else noise(5, length)

    args = (x, iqr, mad, less)
    if be.on_host or x.shape[-1] <= LONG_ROW:
        both = be.fused("spreads", portable, args, probe, (iqr, mad, length, less is None))
    else:
        both = portable(*args)
    return both[..., 0], both[..., 1]


def mad(be: Backend, x: Array, less: Array | None = None) -> Array:
    return iqr_and_mad(be, x, iqr=False, less=less)[1]


class Ranked:
    """Rows sorted once, with entries outside `mask` ignored. An empty row's quantiles are 0."""

    def __init__(self, be: Backend, x: Array, mask: Array | None = None) -> None:
        self._be = be
        if mask is not None and be.on_host and not be.may_have(~mask):
            mask = None
        self._ordered = _sorted(be, x, mask)
        self._count = None if mask is None else be.count(mask)

    def quantile(self, q: float) -> Array:
        if self._count is None:
            return sorted_quantile(self._ordered, q)
        return _quantile_of_first(self._be, self._ordered, self._count, q)


def _sorted(be: Backend, x: Array, mask: Array | None) -> Array:
    """The entries outside `mask` come last."""
    return be.sort(x) if mask is None else be.sort(_masked(be, x, mask), overwrite=True)


@formula
def _masked(be: Backend, x: Array, mask: Array) -> Array:
    return be.xp.where(mask, x, math.inf)


@formula
def _quantile_of_first(be: Backend, ordered: Array, count: Array, q: float) -> Array:
    xp = be.xp
    count = xp.broadcast_to(count, ordered.shape[:-1])[..., None]
    position, ranks = _neighbouring_ranks(be, count, q)
    each = (xp.where(count > 0, be.take_along(ordered, rank), 0.0) for rank in ranks)
    return _between(be, position, *each)


def _neighbouring_ranks(be: Backend, count: Array, q: float) -> tuple[Array, list[Array]]:
    """Where the quantile of so many values lies, and the ranks on each side of that."""
    xp = be.xp
    position = xp.clip(xp.minimum(count * q - 0.5, count - 1.0), min=0.0)
    return position, [xp.astype(own, xp.int64) for own in (xp.floor(position), xp.ceil(position))]


def _between(be: Backend, position: Array, low: Array, high: Array) -> Array:
    return (low + (high - low) * (position - be.xp.floor(position)))[..., 0]


def quantile(be: Backend, x: Array, q: float, mask: Array | None = None) -> Array:
    if not _selects(be, x):
        return Ranked(be, x, mask).quantile(q)
    count = be.full((1,), float(x.shape[-1])) if mask is None else be.count(mask)[..., None]
    position, ranks = _neighbouring_ranks(be, count, q)
    return _between(be, position, *_selected(be, x, mask, [own[..., 0] for own in ranks]))


def median(be: Backend, x: Array, mask: Array | None = None) -> Array:
    return quantile(be, x, 0.5, mask)


def percentiles(be: Backend, x: Array, mask: Array | None, *percents: int) -> list[Array]:
    """The values that have these percentages of each row under them, each with a last axis of one.

    They are not interpolated, which takes half the operations. An empty row gives 0.
    """
    if mask is not None and not be.may_have(partial(be.xp.logical_not, mask)):
        mask = None
    if x.shape[-1] <= SHORT_ROW:
        return _percentiles_at_once(be, x, mask, percents)
    if not _selects(be, x):
        return _percentiles(be, x, mask, percents)
    count = x.shape[-1] if mask is None else be.xp.count_nonzero(mask, axis=-1)
    return list(_selected(be, x, mask, [count * percent // 100 for percent in percents]))


def _selects(be: Backend, x: Array) -> bool:
    rows = math.prod(x.shape[:-1])
    is_large = rows >= _MANY_ROWS and rows * x.shape[-1] >= _MANY_VALUES
    return is_large and x.dtype == be.dtype and be.fuses("select")


def _selected(be: Backend, x: Array, mask: Array | None, ranks: list[Array]) -> tuple[Array, ...]:
    """The values at those ranks among the entries in `mask`, each with a last axis of one."""
    xp = be.xp

    def portable(x: Array, mask: Array | None, ranks: list[Array]) -> tuple[Array, ...]:
        ordered = _sorted(be, x, mask)
        is_filled = True if mask is None else xp.any(mask, axis=-1, keepdims=True)
        each = (xp.broadcast_to(own, x.shape[:-1])[..., None] for own in ranks)
        return tuple(xp.where(is_filled, be.take_along(ordered, own), 0.0) for own in each)

    def probe(noise: Callable[..., Array]) -> tuple[Any, ...]:
        return noise(19, 37), noise(19, 37) > -1, [0, be.arange(19)]

    return tuple(be.fused("select", portable, (x, mask, ranks), probe, None))


def _percentiles(
    be: Backend, x: Array, mask: Array | None, percents: tuple[int, ...]
) -> list[Array]:
    if mask is not None:
        return _at_percents(be, _sorted(be, x, mask), mask, percents)
    ordered, n = be.sort(x), x.shape[-1]
    return [ordered[..., n * percent // 100, None] for percent in percents]


_percentiles_at_once = formula(_percentiles)


@formula
def _at_percents(
    be: Backend, ordered: Array, mask: Array, percents: tuple[int, ...]
) -> list[Array]:
    xp, shape = be.xp, (*ordered.shape[:-1], 1)
    count = xp.astype(be.count(mask), xp.int64)[..., None]
    ranks = (xp.broadcast_to(count * percent // 100, shape) for percent in percents)
    return [xp.where(count > 0, be.take_along(ordered, rank), 0.0) for rank in ranks]


def middle(be: Backend, x: Array, mask: Array | None = None) -> Array:
    """The upper middle value of each row."""
    return percentiles(be, x, mask, 50)[0][..., 0]


def quantile_of_others(be: Backend, x: Array, q: float, mask: Array) -> Array:
    """For each entry, the quantile of the rest of its row."""
    xp = be.xp
    index = be.arange(x.shape[-1])
    others = mask[..., None, :] & (index[:, None] != index)
    return quantile(be, xp.broadcast_to(x[..., None, :], others.shape), q, others)


class RobustScale(NamedTuple):
    """A centre and an SD-sized spread, each with a last axis of one."""

    centre: Array
    spread: Array
    #: Over half of the values agree to round-off, so z-scores mean little.
    degenerate: Array

    def z(self, be: Backend, x: Array) -> Array:
        extra = (..., *[None] * (x.ndim - self.centre.ndim))
        z = (x - self.centre[extra]) / self.spread[extra]
        return be.xp.clip(z, min=-_LARGEST_Z, max=_LARGEST_Z)


def robust_scale(
    be: Backend, x: Array, mask: Array | None = None, *, spread: str = "mad"
) -> RobustScale:
    """The median, with a spread from the MAD or from the IQR."""
    xp = be.xp
    ranked = Ranked(be, x, mask)
    centre = ranked.quantile(0.5)[..., None]
    if spread == "mad":
        sd = median(be, xp.abs(x - centre), mask)[..., None] * MAD_TO_SD
    else:
        sd = (ranked.quantile(0.75) - ranked.quantile(0.25))[..., None] * IQR_TO_SD
    round_off = xp.abs(centre) * (32 * be.eps) + 1e-30
    return RobustScale(centre, xp.maximum(sd, round_off), (sd <= round_off)[..., 0])


def count_below(be: Backend, ordered: Array, values: Array) -> Array:
    """How many entries of each sorted row are under each of its `values`: a batched bisection."""
    xp = be.xp
    n = ordered.shape[-1]
    count = xp.zeros(values.shape, dtype=xp.int64, device=be.device)
    for bit in reversed(range(n.bit_length())):
        trial = xp.clip(count + (1 << bit), max=n)
        count = xp.where(xp.take_along_axis(ordered, trial - 1, axis=-1) < values, trial, count)
    return count
