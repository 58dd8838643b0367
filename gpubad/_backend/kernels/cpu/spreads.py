"""The exact IQR and MAD of each row on a CPU, by counting instead of sorting.

Counting the samples under a trial value is one SIMD sweep of a row that sits in the cache, and
interpolating between trials finds an order statistic in about eight sweeps.
"""

from functools import partial, reduce
from operator import sub
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend.kernels.cpu.code import BOOL, INT, Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import aligned_zeros, kernel, lanes_of, rows_of
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.kernels.ranks import quartile_ranks

# Trials after which ties are assumed, and bisection between actual samples takes over.
_PATIENCE = 14
# A sweep takes this many vectors at a time, and the first guess reads about this many.
_AT_ONCE, _GLANCE = 4, 32
# Samples.
_AHEAD = 1024
# A row of this length is sifted, once under one sample in so many lies between two trials.
_LONG, _SIFTED = 2048, 32
# For normal noise: the IQR over the mean deviation, and one over the density at a quartile in IQRs.
_WIDTH, _REACH = 1.69, 2.2


class _Row(NamedTuple):
    """The samples from `first` to `stop`, and after them infinity to the end of a sweep."""

    code: Code
    x: Memory
    first: Value
    stop: Value

    def sweep(self, ops: tuple[str, ...], starts: tuple[Value, ...], each: Any) -> list[Value]:
        """For each of `ops`, what it makes of that entry of ``each(vector)`` over the whole row."""
        code = self.code
        totals = [[Variable(code.vector(own)) for own in starts] for _ in range(_AT_ONCE)]
        for first in code.loop(self.first, self.stop, _AT_ONCE * code.lanes):
            for part, own in enumerate(totals):
                found = each(self.x.load(first + part * code.lanes))
                for op, total, (counts, value) in zip(ops, own, found, strict=True):
                    total.value = code.where(
                        counts, code.apply(op, total.value, value), total.value
                    )
        return [
            code.fold(op, reduce(partial(code.apply, op), (own.value for own in parts)))[0]
            for op, *parts in zip(ops, *totals, strict=True)
        ]

    def at_or_under(self, t: Value) -> Value:
        none = self.code.number(0, np.dtype(f"i{self.x.dtype.itemsize}"))
        return self.code.cast(self.sweep(("add",), (none,), lambda x: [(x <= t, 1)])[0], INT)

    def around(self, t: Value) -> list[Value]:
        """The largest sample at or under `t`, and the smallest over it."""
        ends = tuple(self.code.number(own, self.x.dtype) for own in (-np.inf, np.inf))
        return self.sweep(("greater", "lesser"), ends, lambda x: [(x <= t, x), (x > t, x)])

    def sift(self, low: Value, high: Value, spare: Value) -> Value:
        """Copies the samples over `low` and up to `high` to a row from `spare` on, with infinity
        between them, and gives its end."""
        code, end = self.code, Variable(spare)
        for first in code.loop(self.first, self.stop, _AT_ONCE * code.lanes):
            for part in range(_AT_ONCE):
                x = self.x.load(first + part * code.lanes)
                is_between = (x > low) & (x <= high)
                self.x.store(end.value, code.where(is_between, x, np.inf))
                end.value += code.cast(code.any(is_between), INT) * code.lanes
        for part in range(_AT_ONCE):
            self.x.store(end.value + part * code.lanes, np.inf)
        return end.value

    def quantile(self, rank: Value, further: Value, guess: Value, width: Value) -> Value:
        """`guess` and `width`, roughly the answer and the IQR, only save time."""
        code, goal, real = self.code, rank + 1, partial(self.code.cast, dtype=self.x.dtype)
        # Fewer than `goal` samples are under `low`, and more than that are at or under `high`.
        low, high = (Variable(code.like(own, guess)) for own in (-np.inf, np.inf))
        n_low, n_high, trials = (Variable(code.number(own)) for own in (-1, -1, 0))
        t, reach, answer = Variable(guess), Variable(_REACH * width), Variable(guess)
        searching = Variable(code.number(True, BOOL))
        first, stop, left_out = (Variable(code.number(own)) for own in (0, self.stop, 0))
        with code.repeat(lambda: searching.value):
            row = self._replace(first=first.value, stop=stop.value)
            count = left_out.value + row.at_or_under(t.value)
            under, over = Variable(t.value), Variable(t.value)
            trials.value += 1
            found, is_slow = count == goal, trials.value > _PATIENCE
            with code.when(found | is_slow):
                under.value, over.value = row.around(t.value)
            for bound, its_count, side, nearest in (
                (low, n_low, count < goal, over),
                (high, n_high, count > goal, under),
            ):
                bound.value = code.where(side, nearest.value, bound.value)
                its_count.value = code.where(side, count, its_count.value)
            between = code.where(further > 0, (over.value - under.value) * further, 0)
            # Otherwise there are ties on both sides of the quantile.
            answer.value = code.where(found, under.value + between, high.value)
            searching.value = (count != goal) & (low.value < high.value)
            is_open = (n_low.value < 0) | (n_high.value < 0)
            onwards = t.value + real(goal - count) / real(self.stop) * reach.value
            onwards = code.apply("greater", code.apply("lesser", onwards, high.value), low.value)
            half = low.value * 0.5 + high.value * 0.5
            share = real(goal - n_low.value) / real(n_high.value - n_low.value)
            inside = low.value * (1 - share) + high.value * share
            inside = code.where(is_slow, code.where(half < high.value, half, low.value), inside)
            t.value = code.where(is_open, onwards, inside)
            leap = code.where(is_slow, code.apply("abs", t.value) + 1e-30, 0)
            reach.value = 2 * reach.value + leap
            is_narrow = (n_high.value - n_low.value) * _SIFTED < self.stop
            is_due = (row.stop - row.first > _LONG) & (trials.value <= _PATIENCE) & searching.value
            with code.when(code.where(is_open, False, is_narrow & is_due)):
                first.value = spare = (self.stop // code.lanes + _AT_ONCE + 1) * code.lanes
                stop.value, left_out.value = row.sift(low.value, high.value, spare), n_low.value
        return answer.value

    def centre_and_width(self) -> tuple[Value, Value]:
        code, totals = self.code, list[Value]()
        step = (self.stop // (_GLANCE * code.lanes) + 1) * code.lanes
        for _ in range(2):
            total, count = (Variable(code.vector(0, self.x.dtype)) for _ in range(2))
            for first in code.loop(0, self.stop, step):
                x = self.x.load(first)
                each = code.apply("abs", x - totals[0]) if totals else x
                total.value += code.where(x < np.inf, each, 0)
                count.value += code.cast(x < np.inf, x.dtype)
            mean = code.apply("div", *code.fold("add", total.value, count.value))
            totals.append(code.where(code.apply("abs", mean) < np.inf, mean, 0))
        return totals[0], _WIDTH * totals[1]


@kernel
def _spreads(
    code: Code, rows: Memory, starts: Memory, less: Memory, theirs: Memory, count: Value, n: Value,
    ranks: Memory, further: Memory, x: Memory, out: Memory,
    *, iqr: bool, mad: bool, subtracts: bool,
) -> None:  # fmt: skip
    row = _Row(code, x, code.number(0), n)
    for number in code.loop(0, count):
        for first, mask in code.vectors(0, n):
            sources = [(rows, starts[number]), (less, theirs[number])][: 1 + subtracts]
            for array, start in sources:
                array.prefetch(start + first + _AHEAD)
            x.store(
                first, reduce(sub, (own.load(start + first, mask) for own, start in sources)), mask
            )
        middle, width = row.centre_and_width()
        if iqr:
            low = row.quantile(ranks[0], further[0], middle - width * 0.5, width)
            high = row.quantile(ranks[2], further[2], 2 * middle - low, width)
            out[2 * number] = width = high - low
            middle = low * 0.5 + high * 0.5
        if mad:
            middle = row.quantile(ranks[1], further[1], middle, width)
            for first in code.loop(0, n, code.lanes):
                x.store(first, code.apply("abs", x.load(first) - middle))
            out[2 * number + 1] = row.quantile(ranks[1], further[1], width * 0.5, width * 0.5)


def run(
    x: np.ndarray, want_iqr: bool, want_mad: bool, less: np.ndarray | None = None
) -> np.ndarray:
    """(..., 2): the IQR and the MAD of finite rows, or 0 for one that is not wanted."""
    (x, starts), n, sweep = rows_of(x), x.shape[-1], _AT_ONCE * lanes_of(x.dtype)
    out, padded = np.zeros((*x.shape[:-1], 2), x.dtype), aligned_zeros(2 * n + 4 * sweep, x.dtype)
    padded[n : n + sweep] = np.inf
    ranks, further = quartile_ranks(n)
    places = np.array(ranks, np.int64), np.array(further, x.dtype)
    others = (x, starts) if less is None else rows_of(less)
    _spreads(
        *(x, starts, *others, len(starts), n, *places, padded, out),
        iqr=want_iqr,
        mad=want_mad,
        subtracts=less is not None,
    )
    return out
