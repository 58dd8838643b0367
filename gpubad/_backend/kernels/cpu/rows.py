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
    starts = x.rows * x.floats.shape[1] + x.samples.start
    places = np.where(x.is_float[x.rows], -1, x.places[x.rows])
    like, room = x.parts[0].numbers, np.empty(slots * length)
    return x.floats, starts, like, places, x.runs, x.samples.start, x.scaling, room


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

    def _scale(self, place: Value, out: Memory, ahead: int) -> None:
        code, (like, _, runs, origin, scaling, _) = self._code, self._lazy
        step, zero, gain = (code.vector(scaling[3 * place + own]) for own in range(3))
        run, done, size = Variable(self._run.value), Variable(self._first), like.dtype.itemsize

        def store(numbers: Memory, i: Value, mask: Value | None) -> None:
            out.store(i, (code.cast(numbers.load(i, mask), self.dtype) * step + zero) * gain, mask)

        contracts, code.contracts = code.contracts, False  # or they would not be MNE's values
        with code.repeat(lambda: done.value < self._last):
            address, row_bytes, end = (runs[3 * run.value + own] for own in range(3))
            address += place * row_bytes + origin * size
            numbers, next_ones = (
                Memory(code, own, like.dtype) for own in (address, address + ahead * row_bytes)
            )
            stop = code.apply("lesser", end - origin, self._last)
            line = CACHE_LINE // size
            rest = stop - (stop - done.value) % line
            for first in code.loop(done.value, rest, line):
                next_ones.prefetch(first)
                for lane in range(0, line, code.lanes):
                    store(numbers, first + lane, None)
            next_ones.prefetch(stop - 1)
            for i, mask in code.vectors(rest, stop):
                store(numbers, i, mask)
            run.value, done.value = run.value + 1, stop
        code.contracts = contracts
