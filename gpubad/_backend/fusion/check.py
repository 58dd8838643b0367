"""Tries a device's kernel for formulas on one that has every kind of step."""

import copy
from typing import Any

import numpy as np

from gpubad._backend.fusion.formula import formula
from gpubad._backend.kernels import fused

# More rows than a block of threads has, and columns that fill no whole number of vectors.
_SHAPE = (2, 151, 37)


@formula
def _everything(be: Any, x: Any, wide: Any, flags: Any, rows: Any, limit: float) -> tuple[Any, ...]:
    xp = be.xp
    near = be.median_of(be.take_rows(x, rows), axis=2)
    kept = xp.where(flags & (x < limit), xp.sqrt(xp.abs(x)), xp.clip(near, min=-limit, max=1.0))
    most = xp.max(kept / (1 + x * x), axis=-1)
    return (
        kept - xp.mean(kept, axis=-1, keepdims=True),
        xp.stack([most, xp.min(xp.floor(x), axis=-1), be.vecdot(x, wide[..., ::2])], axis=-1),
        xp.any(~flags & (near > 1), axis=-1) | (be.count(flags) == 18),
        xp.argmin(x, axis=-1) % 7,
    )


@formula
def _downwards(be: Any, x: Any, flags: Any) -> Any:
    return be.xp.max(be.xp.where(flags, x, 0.0), axis=1) + be.count(flags, axis=1)


def check_translation(be: Any) -> None:
    rng, (items, rows, n) = np.random.default_rng(0), _SHAPE
    x, wide = (be.asarray(rng.normal(size=(items, rows, own))) for own in (n, 2 * n))
    flags, index = be.asarray(rng.random(_SHAPE) < 0.5), rng.integers(0, rows, (items, rows, 5))
    eager, always = copy.copy(be), copy.copy(be)
    eager.kernels, always.fewest_fused = {}, 1
    for function, args in (
        (_everything, (x, wide, flags, be.asarray(index), 0.5)),
        (_downwards, (x, flags)),
    ):
        fused.compare(be, function(always, *args), function(eager, *args))
