"""Puts the outcomes of tiles side by side."""

import threading
from typing import Any

from gpubad._backend import Array, Backend
from gpubad._numerics.shapes import lie_by_windows

# Up to so many measures of a window are later followed one by one through time, and lie that way.
_FEW_MEASURES = 8


class Joined:
    """Each thread copies its own outcome, which is still in its cache, and may be a view that
    would keep a tile alive. An outcome is an array, or a tuple of them."""

    def __init__(self, be: Backend, axis: int, size: int) -> None:
        self._be, self._axis, self._size = be, axis, size
        self._lock = threading.Lock()
        self.whole: Any = None

    def _room_for(self, part: Array) -> Array:
        shape = (*part.shape[: self._axis], self._size, *part.shape[self._axis + 1 :])
        is_few = self._be.on_host and shape[-1] <= _FEW_MEASURES
        if self._axis == 2 and len(shape) == 4 and (is_few or lie_by_windows(self._be, shape[2])):
            turned = self._be.empty_as(part, (*shape[:2], shape[3], shape[2]))
            return self._be.xp.matrix_transpose(turned)
        return self._be.empty_as(part, shape)

    def put(self, start: int, outcome: Any) -> None:
        single = not isinstance(outcome, tuple)
        parts = (outcome,) if single else outcome
        length = parts[0].shape[self._axis]
        if length == self._size and self._be.fuses():
            self.whole = outcome
            return
        with self._lock:
            if self.whole is None:
                self.whole = (
                    self._room_for(outcome) if single else tuple(map(self._room_for, parts))
                )
        place = (*[slice(None)] * self._axis, slice(start, start + length), ...)
        for whole, part in zip((self.whole,) if single else self.whole, parts, strict=True):
            whole[place] = part
