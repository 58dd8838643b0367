"""The values at a few ranks of many rows on a CPU, with a row in each lane and without sorting.

Floats are read as integers of the same order. Halving the range of those, and counting what lies
under its middle, singles out a rank in about a dozen sweeps of a column that sits in the cache.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import and_
from typing import Any

import numpy as np

from gpubad._backend import threads
from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import aligned_zeros, kernel, lanes_of, row_starts
from gpubad._backend.kernels.cpu.memory import Memory

# A sweep takes this many vectors at a time.
_AT_ONCE = 8
# Values that are worth waking another thread for.
_WORTH_A_THREAD = 150_000


def _in_order(code: Code, bits: Value) -> Value:
    """From a float's bits to an integer that compares as it does, and back."""
    sign = code.apply("ashr", bits, 8 * bits.dtype.itemsize - 1)
    return code.apply("xor", bits, code.apply("lshr", sign, 1))


def _read(
    code: Code, x: Memory, starts: list[Value], step: Value, n: Value, column: Memory
) -> None:
    """The rows that begin at `starts`, each into its lane."""
    lanes, first = code.lanes, starts[0]
    same, adjacent = (
        reduce(and_, (own == first + lane * gap for lane, own in enumerate(starts)))
        for gap in (0, 1)
    )
    for layout, load in ((same, x.__getitem__), (adjacent, x.load)):
        with code.when(layout):
            for i in code.loop(0, n):
                column.store(i * lanes, load(first + i * step))
    with code.when((same | adjacent) == 0):
        squares = code.where(step == 1, n - n % lanes, 0)
        for i in code.loop(0, squares, lanes):
            for k, own in enumerate(code.transposed([x.load(start + i) for start in starts])):
                column.store((i + k) * lanes, own)
        for i in code.loop(squares, n):
            column.store(i * lanes, x.load_apart(start + i * step for start in starts))


def _at_rank(
    code: Code, keys: Memory, n: Value, rank: Value, lowest: Value, highest: Value
) -> Value:
    def sweep(op: str, start: Value, each: Callable[[Value], Value]) -> Value:
        total = Variable(start)
        for turns in code.unrolled(0, n, _AT_ONCE):
            found = (each(keys.load(i * code.lanes)) for i in turns)
            total.value = code.apply(op, total.value, reduce(partial(code.apply, op), found))
        return total.value

    low, high, allowed = Variable(lowest), Variable(highest), code.cast(n, keys.dtype) - 1 - rank
    with code.repeat(lambda: code.any(low.value < high.value)):
        trial = low.value + code.apply("lshr", high.value - low.value, 1)
        over = sweep("add", code.like(0, rank), lambda key: code.cast(key > trial, keys.dtype))
        goes_on = low.value < high.value
        # With just as many over the trial as over the rank, the answer is the nearest under it.
        high.value = code.where(goes_on & (over <= allowed), trial, high.value)
        moved = code.where(over == allowed, trial, trial + 1)
        low.value = code.where(goes_on & (over >= allowed), moved, low.value)
    return sweep("greater", lowest, lambda key: code.where(key > high.value, lowest, key))


@kernel
def _select(
    code: Code, x: Memory, starts: Memory, step: Value, mask: Memory, theirs: Memory,
    their_step: Value, n: Value, rows: Value, first: Value, last: Value, ranks: Memory,
    count: Value, stride: Value, keys: Memory, counted: Memory, out: Memory, *, infinity: int,
) -> None:  # fmt: skip
    """`first` and `last` count the groups of rows."""
    limits, lanes = np.iinfo(x.dtype), code.lanes
    for group in code.loop(first, last):
        # Past the last row, the spare lanes repeat it.
        each = [code.apply("lesser", group * lanes + lane, rows - 1) for lane in range(lanes)]
        _read(code, x, [starts[row] for row in each], step, n, keys)
        _read(code, mask, [theirs[row] for row in each], their_step, n, counted)
        low, high = (Variable(code.vector(own, x.dtype)) for own in (infinity, limits.min))
        for i in code.loop(0, n * lanes, lanes):
            bits, counts = keys.load(i), counted.load(i)
            is_nan = (bits & limits.max) > infinity  # which sorts last
            key = code.where(is_nan, limits.max, _in_order(code, bits))
            high.value = code.apply("greater", high.value, code.where(counts > 0, key, limits.min))
            keys.store(i, key := code.where(counts > 0, key, infinity))
            low.value = code.apply("lesser", low.value, key)
        for which in code.loop(0, count):
            place = which * stride + group * lanes
            found = _at_rank(code, keys, n, ranks.load(place), low.value, high.value)
            out.store(place, code.where(high.value > limits.min, _in_order(code, found), 0))


def run(x: np.ndarray, mask: np.ndarray | None, ranks: Sequence[Any]) -> tuple[np.ndarray, ...]:
    whole, n = np.dtype(f"i{x.itemsize}"), x.shape[-1]
    x = x.copy() if any(step % x.itemsize for step in x.strides) else x
    counted = np.broadcast_to(np.asarray(True if mask is None else mask, whole), x.shape)
    given = [
        part
        for own in (x.view(whole), counted)
        for part in (own, row_starts(own), own.strides[-1] // own.itemsize)
    ]
    rows, lanes = x.size // n, lanes_of(whole)
    groups = -(-rows // lanes)
    wanted, out = (np.zeros((len(ranks), groups * lanes), own) for own in (whole, x.dtype))
    for row, own in zip(wanted, ranks, strict=True):
        row[:rows].reshape(x.shape[:-1])[...] = own

    def select(first: int, last: int) -> None:
        _select(
            *(*given, n, rows, first, last, wanted, *wanted.shape),
            *(*aligned_zeros(2 * n * lanes, whole).reshape(2, -1), out.view(whole)),
            infinity=np.array(np.inf, x.dtype).view(whole).item(),
        )

    threads.deal(select, groups, x.size * len(ranks) / _WORTH_A_THREAD)
    return tuple(own[:rows].reshape(*x.shape[:-1], 1) for own in out)
