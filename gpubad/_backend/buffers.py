"""Host memory that is used again, since the system takes longer to hand out a page than we to fill
it. The process's allocator is left as it is."""

import math
import weakref
from collections import defaultdict
from contextlib import suppress

import numpy as np

# In bytes. The allocator itself reuses what is under the first; the second bounds what lies idle.
_SMALLEST, _MOST_IDLE = 1 << 17, 1 << 27
# So many sizes are kept for each doubling.
_SIZES = 4
CACHE_LINE = 64


class Buffers:
    """A buffer comes back when the last view of it is gone. Any thread may ask."""

    def __init__(self) -> None:
        self._idle: dict[int, list[memoryview]] = defaultdict(list)
        self._lent: dict[int, tuple[weakref.ref[np.ndarray], memoryview]] = {}
        self._unchecked = 0

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        count = math.prod(shape)
        needed = count * dtype.itemsize
        if not _SMALLEST <= needed <= _MOST_IDLE // 2:
            return np.empty(shape, dtype)
        step = (1 << needed.bit_length() - 1) // _SIZES
        size = -(-needed // step) * step
        try:
            buffer = self._idle[size].pop()
        except IndexError:
            spare = np.empty(size + CACHE_LINE, np.uint8)
            buffer = spare[-spare.ctypes.data % CACHE_LINE :][:size].data
        # Through a memoryview, so that all views refer to `owner` and not to the buffer.
        owner = np.frombuffer(buffer, dtype, count)
        watcher = weakref.ref(owner, self._take_back)
        self._lent[id(watcher)] = watcher, buffer
        return owner.reshape(shape)

    def _take_back(self, watcher: weakref.ref[np.ndarray]) -> None:
        _, buffer = self._lent.pop(id(watcher))
        size = len(buffer)
        self._idle[size].append(buffer)
        self._unchecked += size
        if self._unchecked > _MOST_IDLE // 16:
            self._unchecked, sizes = 0, list(self._idle)
            while sum(held := [own * len(self._idle[own]) for own in sizes]) > _MOST_IDLE:
                with suppress(IndexError):
                    self._idle[sizes[held.index(max(held))]].pop(0)

    def release(self) -> None:
        for own in list(self._idle.values()):
            own.clear()


_buffers = Buffers()
empty, release = _buffers.empty, _buffers.release
