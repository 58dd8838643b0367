"""The newest samples of a stream, in the library and on the device where they arrived."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from gpubad._backend import Array, backend_of


class Recent:
    """Blocks of `step` samples, so that nothing depends on how the stream was cut into chunks."""

    def __init__(self, step: int, steps: int) -> None:
        self._step = step
        self._blocks: deque[Array] = deque(maxlen=steps)
        self._pieces: list[Array] = []
        self._taken = 0
        #: The sample that follows each gap, and the seconds that were lost.
        self._gaps: deque[tuple[int, float]] = deque()

    @property
    def steps(self) -> int:
        return len(self._blocks)

    @property
    def unseen(self) -> int:
        """The samples since the last whole block."""
        return self._taken % self._step

    def interrupt(self, lost: float) -> None:
        if self._gaps and self._gaps[-1][0] == self._taken:
            lost += self._gaps.pop()[1]
        self._gaps.append((self._taken, lost))

    def take(self, chunk: Array) -> Iterator[None]:
        """Pauses after each block that it completes."""
        home, start = backend_of(chunk), 0
        while start < chunk.shape[1]:
            stop = min(chunk.shape[1], start + self._step - self.unseen)
            self._pieces.append(home.copy(chunk[:, start:stop]))  # the caller may reuse its buffer
            self._taken, start = self._taken + stop - start, stop
            if not self.unseen:
                self._blocks.append(_joined(self._pieces))
                self._pieces = []
                while self._gaps and self._gaps[0][0] <= self._taken - self.steps * self._step:
                    self._gaps.popleft()
                yield

    def last(self, steps: int, earlier: int = 0) -> tuple[Array, dict[int, float]]:
        """Whole blocks, up to so many before the newest; and the seconds that were lost before
        some of their samples."""
        samples = _joined(list(self._blocks)[: self.steps - earlier][-steps:])
        stop = self._taken - self.unseen - earlier * self._step
        start = stop - samples.shape[1]
        return samples, {at - start: lost for at, lost in self._gaps if start < at < stop}

    def parts(self, steps: int) -> tuple[Array, ...]:
        """Up to the newest sample. They never change, so any thread may read them."""
        return *list(self._blocks)[-steps:], *self._pieces


def _joined(parts: list[Array]) -> Array:
    xp = backend_of(parts[0]).xp
    if xp is not np and len({own.dtype for own in parts}) > 1:
        floats = [own.dtype for own in parts if xp.isdtype(own.dtype, "real floating")]
        common = xp.result_type(*(floats or [own.dtype for own in parts]))
        parts = [xp.astype(own, common) for own in parts]
    return xp.concat(parts, axis=1)
