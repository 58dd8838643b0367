"""How a kernel gets at rows of floats, which a lazy block may still hold as a file's integers."""

from typing import Any

import numpy as np

from gpubad._backend.buffers import CACHE_LINE
from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import row_starts
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.lazy import LazyBlock


def rows_as_arguments(x: Any, slots: int, length: int) -> tuple[Any, ...]:
    """The first arguments of a kernel that takes `Rows`, and has so many stretches of them at
    hand. An array must have adjacent samples."""
    if not isinstance(x, LazyBlock):
        return x, row_starts(x)
    like, room, addresses = x.parts[0].numbers, np.empty(slots * length), x.addresses[x.rows]
    # The floats lie in arrays of their own, and are reached from this one.
    starts = (addresses - room.ctypes.data) // room.itemsize + x.samples.start
    places = np.where(addresses, -1, x.places[x.rows])
    return room, starts, like, places, x.runs, x.samples.start, x.scaling, room


class Rows:
    """Made of what `rows_as_arguments` gives."""

    def __init__(self, code: Code, length: int, x: Memory, starts: Memory, *lazy: Any) -> None:
        self._code, self._length, self._x, self._starts = code, length, x, starts
        self._lazy, self._run = lazy, Variable(code.number(0))

    @property
    def dtype(self) -> np.dtype:
        return self._x.dtype

    @property
    def is_lazy(self) -> bool:
        return bool(self._lazy)

    def move_to(self, first: Value, last: Value) -> None:
        """The stretch that is asked for from now on. It never begins before the previous one."""
        self._first, self._last = first, last
        if self._lazy:
            _, _, runs, origin, *_ = self._lazy
            with self._code.repeat(lambda: runs[3 * self._run.value + 2] <= origin + first):
                self._run.value += 1

    def address(self, row: Value, slot: Any, ahead: int) -> Value:
        """Where the row's first sample would be. Its stretch stays there until the `slot` is used
        again. The row that is so many `ahead` is expected next."""
        address = Variable(self._x.address_of(self._starts[row]))
        if self._lazy:
            _, places, *_, room = self._lazy
            with self._code.when((place := places[row]) >= 0):
                address.value = room.address_of(slot * self._length - self._first)
                self._scale(place, Memory(self._code, address.value, self.dtype), ahead)
        return address.value

    def within_run(self, first: Value, last: Value) -> Value:
        """Moves to as much of that stretch as is one run of a file, and gives its end."""
        self.move_to(first, last)
        if self._lazy:
            _, _, runs, origin, *_ = self._lazy
            self._last = self._code.apply("lesser", runs[3 * self._run.value + 2] - origin, last)
        return self._last

    def is_stored(self, row: Value) -> Value:
        return self._lazy[1][row] >= 0

    def stored(self, row: Value, ahead: int) -> "StoredRow":
        """For a row that `is_stored`, `within_run`."""
        return StoredRow(self._code, self._lazy, self._run.value, self._lazy[1][row], ahead)

    def _scale(self, place: Value, out: Memory, ahead: int) -> None:
        code, (like, _, runs, origin, *_) = self._code, self._lazy
        run, done = Variable(self._run.value), Variable(self._first)
        with code.repeat(lambda: done.value < self._last):
            row = StoredRow(code, self._lazy, run.value, place, ahead)
            stop = code.apply("lesser", runs[3 * run.value + 2] - origin, self._last)
            line = CACHE_LINE // like.dtype.itemsize
            rest = stop - (stop - done.value) % line
            for first in code.loop(done.value, rest, line):
                row.following.prefetch(first)
                for lane in range(0, line, code.lanes):
                    out.store(first + lane, row.load(first + lane, None))
            row.following.prefetch(stop - 1)
            for i, mask in code.vectors(rest, stop):
                out.store(i, row.load(i, mask), mask)
            run.value, done.value = run.value + 1, stop


class StoredRow:
    """One run of a row's integers, which are scaled as they are loaded."""

    def __init__(
        self, code: Code, lazy: tuple[Any, ...], run: Value, place: Value, ahead: int
    ) -> None:
        like, _, runs, origin, scaling, _ = lazy
        row_bytes = runs[3 * run + 1]
        address = runs[3 * run] + place * row_bytes + origin * like.dtype.itemsize
        self._code, self._numbers = code, Memory(code, address, like.dtype)
        self._scaling = [code.vector(scaling[3 * place + own]) for own in range(3)]
        #: The row that is so many `ahead`.
        self.following = Memory(code, address + ahead * row_bytes, like.dtype)

    def load(self, i: Value, mask: Value | None) -> Value:
        code, (step, zero, gain) = self._code, self._scaling
        contracts, code.contracts = code.contracts, False  # or they would not be MNE's values
        values = (code.cast(self._numbers.load(i, mask), step.dtype) * step + zero) * gain
        code.contracts = contracts
        return values
