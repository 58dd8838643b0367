"""Statistics of each value's surroundings along the last axis. Rows are mirrored at their ends."""

from collections.abc import Callable

from gpubad._backend import Array, Backend

# The scores of all windows are in memory meanwhile, so the surroundings get only part of a tile.
_TILE_SHARE = 4


def rolling(be: Backend, x: Array, width: int, reduce: Callable[[Array], Array]) -> Array:
    """`reduce` maps the (rows, `width`, n) surroundings to (rows, n). `width` is odd."""
    xp = be.xp
    n = x.shape[-1]
    half = min(width // 2, n - 1)
    rows = xp.reshape(x, (-1, n))
    step = max(1, be.tile_elements // _TILE_SHARE // (width * n))
    parts = []
    for first in range(0, rows.shape[0], step):
        some = rows[first : min(first + step, rows.shape[0]), :]
        ends = [
            xp.flip(end, axis=-1) for end in (some[:, 1 : half + 1], some[:, n - half - 1 : -1])
        ]
        parts.append(reduce(be.frames(xp.concat([ends[0], some, ends[1]], axis=-1), n, 1)))
    return xp.reshape(parts[0] if len(parts) == 1 else xp.concat(parts, axis=0), x.shape)


def rolling_median(be: Backend, x: Array, width: int) -> Array:
    """It keeps the edges of what lasts over half the `width`, and drops what is briefer."""
    return rolling(be, x, width, be.median_of)


def widened(be: Backend, flags: Array, width: int) -> Array:
    """True within half the `width` of a true flag."""
    return rolling(be, flags, width, lambda around: be.xp.any(around, axis=1))


def long_runs(be: Backend, flags: Array, length: int) -> Array:
    """The runs of true flags that have at least this odd `length`, or half of it at an end."""
    if not be.may_have(flags):
        return flags
    return widened(be, ~widened(be, ~flags, length), length)


def count_runs(be: Backend, flags: Array) -> Array:
    return be.count(flags[..., 1:] & ~flags[..., :-1]) + be.real(flags[..., 0])
