"""Applies a repair's changes to a whole array, of one recording or of epochs."""

import numpy as np

from gpubad._backend import Array, backend_of, changeable, is_float, widen
from gpubad._repair.apply.changes import Changes


def changed_array(x: Array, changes: Changes, kept: list[int]) -> Array:
    """A new array of `x`'s library and device, with the rows `kept` and its gradient history."""
    home, out = backend_of(x), x
    if changes:
        work = changeable(x)
        out = _changed(backend_of(work).copy(widen(work, "float32")), changes)
        out = out if work is x else home.upload(out)
        out = home.xp.astype(out, x.dtype, copy=False) if is_float(x) else out
    if changes and len(kept) == x.shape[-2]:
        return out
    return home.xp.take(out, home.upload(np.array(kept)), axis=-2)


def change_in_place(x: np.ndarray, changes: Changes) -> None:
    if changes and (changed := _changed(x, changes)) is not x:
        x[...] = changed


def _changed(x: Array, changes: Changes) -> Array:
    """`x` itself may be changed."""
    if x.ndim == 2:
        return changes.apply(x, 0)
    xp, (epochs, channels, samples) = backend_of(x).xp, x.shape
    joined = changes.apply(xp.reshape(xp.permute_dims(x, (1, 0, 2)), (channels, -1)), 0)
    return xp.permute_dims(xp.reshape(joined, (channels, epochs, samples)), (1, 0, 2))
