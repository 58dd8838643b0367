"""Fourier transforms down a column of SIMD vectors, so that no lane ever meets another.

A column holds a vector of real parts, then one of imaginary parts, and so on. It is transformed in
place, which leaves the frequencies in digit-reversed order.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.memory import Memory

Complex = tuple[Value, Value]


class Plan(NamedTuple):
    #: The radix of each pass, and then a zero.
    passes: np.ndarray
    #: All roots of unity, real and imaginary by turns.
    roots: np.ndarray
    #: Where each frequency ends up.
    places: np.ndarray

    @property
    def radices(self) -> tuple[int, ...]:
        return tuple(sorted(set(self.passes[:-1].tolist())))


@lru_cache(maxsize=32)
def plan_for(n: int, dtype: np.dtype) -> Plan:
    passes, left = [], n
    for radix in (4, 2, *range(3, n + 1, 2)):
        while left % radix == 0:
            passes.append(radix)
            left //= radix
    roots = np.exp(-2j * np.pi * np.arange(n) / n).view(float).astype(dtype)
    return Plan(np.array([*passes, 0], np.int64), roots, np.arange(n).reshape(passes).T.ravel())


def load(code: Code, column: Memory, row: Value) -> Complex:
    return column.load(2 * code.lanes * row), column.load(2 * code.lanes * row + code.lanes)


def store(code: Code, column: Memory, row: Value, value: Complex) -> None:
    column.store(2 * code.lanes * row, value[0])
    column.store(2 * code.lanes * row + code.lanes, value[1])


def times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _sum_and_difference(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


def _mirrored(even: Complex, odd: Complex) -> tuple[Complex, Complex]:
    """``even - i odd`` and ``even + i odd``"""
    return (even[0] + odd[1], even[1] - odd[0]), (even[0] - odd[1], even[1] + odd[0])


def _butterfly(x: list[Complex]) -> list[Complex]:
    """The transform of two, four or an odd number of values."""
    n = len(x)
    if n == 2:
        return list(_sum_and_difference(*x))
    if n == 4:
        (a, b), (c, d) = _sum_and_difference(x[0], x[2]), _sum_and_difference(x[1], x[3])
        (first, third), (second, fourth) = _sum_and_difference(a, c), _mirrored(b, d)
        return [first, second, third, fourth]
    pairs, out = [_sum_and_difference(x[j], x[n - j]) for j in range(1, n // 2 + 1)], list(x)
    for total, _ in pairs:
        out[0] = (out[0][0] + total[0], out[0][1] + total[1])
    for k in range(1, n // 2 + 1):
        even, odd = list(x[0]), [own * math.sin(2 * math.pi * k / n) for own in pairs[0][1]]
        for j, (total, difference) in enumerate(pairs, start=1):
            angle = 2 * math.pi * j * k / n
            for part in range(2):
                even[part] += total[part] * math.cos(angle)
                if j > 1:
                    odd[part] += difference[part] * math.sin(angle)
        out[k], out[n - k] = _mirrored((even[0], even[1]), (odd[0], odd[1]))
    return out


def one_pass(
    code: Code, column: Memory, roots: Memory, n: Value, block: Value, radix: int,
    meanwhile: Callable[[], None] | None = None, *, back: bool = False,
) -> None:  # fmt: skip
    """Splits each `block` of rows into `radix` shorter ones; `back` undoes that but for a factor.
    `meanwhile` adds a step to each butterfly."""
    gap, turn = block // radix, n // block
    for first in code.loop(0, n, block):
        for j in code.loop(0, gap):
            rows = [first + j + gap * k for k in range(radix)]
            x = [load(code, column, row) for row in rows]
            # With real and imaginary parts exchanged, a transform runs backwards.
            x = [own[::-1] for own in x] if back else _butterfly(x)
            for k in range(1, radix):
                root = 2 * k * (j * turn)
                x[k] = times(x[k], (roots[root], roots[root + 1]))
            x = [own[::-1] for own in _butterfly(x)] if back else x
            for row, value in zip(rows, x, strict=True):
                store(code, column, row, value)
            if meanwhile:
                meanwhile()


def transform(
    code: Code, column: Memory, passes: Memory, roots: Memory, n: Value, radices: tuple[int, ...],
    meanwhile: Callable[[], None],
) -> None:  # fmt: skip
    number, block = Variable(code.number(0)), Variable(n)
    with code.repeat(lambda: passes[number.value] > 0):
        for radix in radices:
            with code.when(passes[number.value] == radix):
                one_pass(code, column, roots, n, block.value, radix, meanwhile)
        block.value //= passes[number.value]
        number.value += 1
