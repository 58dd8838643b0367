"""Statistics of each value's surroundings along the last axis. Rows are mirrored at their ends."""

from collections.abc import Callable

from gpubad._backend import Array, Backend, formula

# The scores of all windows are in memory meanwhile, so the surroundings get only part of a tile.
_TILE_SHARE = 4
#: Maps the surroundings (rows, width, n) to (rows, n), within a formula.
Reduction = Callable[[Backend, Array], Array]


def rolling(be: Backend, x: Array, width: int, reduce: Reduction) -> Array:
    """`width` is odd."""
    xp, n = be.xp, x.shape[-1]
    half = min(width // 2, n - 1)
    rows = xp.reshape(_mirrored(be, x, half), (-1, n + 2 * half))
    count = rows.shape[0]
    at_once = be.fuses() and count * n >= be.fewest_fused
    step = count if at_once else max(1, be.tile_elements // _TILE_SHARE // (width * n))
    parts = [
        _reduced(be, rows[first : min(first + step, count), :], half, reduce)
        for first in range(0, count, step)
    ]
    return xp.reshape(parts[0] if len(parts) == 1 else xp.concat(parts, axis=0), x.shape)


@formula
def _mirrored(be: Backend, x: Array, half: int) -> Array:
    xp, last = be.xp, x.shape[-1] - 1
    place = be.arange(last + 1 + 2 * half) - half
    place = xp.where(place < 0, -place, xp.where(place > last, -place + 2 * last, place))
    return xp.take(x, place, axis=-1)


@formula
def _reduced(be: Backend, rows: Array, half: int, reduce: Reduction) -> Array:
    return reduce(be, be.frames(rows, rows.shape[-1] - 2 * half, 1))


def _any(be: Backend, around: Array) -> Array:
    return be.xp.any(around, axis=1)


def _all(be: Backend, around: Array) -> Array:
    return be.xp.all(around, axis=1)


def rolling_median(be: Backend, x: Array, width: int) -> Array:
    """It keeps the edges of what lasts over half the `width`, and drops what is briefer."""
    return rolling(be, x, width, Backend.median_of)


def widened(be: Backend, flags: Array, width: int) -> Array:
    """True within half the `width` of a true flag."""
    return rolling(be, flags, width, _any) if be.may_have(flags) else flags


def long_runs(be: Backend, flags: Array, length: int) -> Array:
    """The runs of true flags that have at least this odd `length`, or half of it at an end."""
    if not be.may_have(flags):
        return flags
    return widened(be, rolling(be, flags, length, _all), length)


def count_runs(be: Backend, flags: Array) -> Array:
    return be.count(flags[..., 1:] & ~flags[..., :-1]) + be.real(flags[..., 0])
