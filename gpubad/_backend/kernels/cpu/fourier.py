"""Fourier transforms down a column of SIMD vectors, so that no lane ever meets another.

A column holds a vector of real parts, then one of imaginary parts, and so on. It is transformed in
place, which leaves the frequencies in digit-reversed order.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend.kernels.cpu.code import Code, Value
from gpubad._backend.kernels.cpu.memory import Memory

Complex = tuple[Value, Value]
# A block of rows is finished before the next is begun, once it fits in half of the nearest cache.
_CACHED_BYTES = 1 << 14


class Plan(NamedTuple):
    #: Of each pass.
    radices: tuple[int, ...]
    #: All roots of unity, real and imaginary by turns.
    roots: np.ndarray
    #: Where each frequency ends up.
    places: np.ndarray


@lru_cache(maxsize=32)
def plan_for(n: int, dtype: np.dtype) -> Plan:
    passes, left = [], n
    for radix in (4, 2, *range(3, n + 1, 2)):
        while left % radix == 0:
            passes.append(radix)
            left //= radix
    roots = np.exp(-2j * np.pi * np.arange(n) / n).view(float).astype(dtype)
    return Plan(tuple(passes), roots, np.arange(n).reshape(passes).T.ravel())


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
    code: Code, column: Memory, roots: Memory, n: Any, first: Value, block: Any, radix: int,
    meanwhile: Callable[[], None] | None = None, *, back: bool = False,
) -> None:  # fmt: skip
    """Splits the `block` of rows from `first` on into `radix` shorter ones; `back` undoes that but
    for a factor. `meanwhile` adds a step to each butterfly."""
    gap, turn = block // radix, code.number(n) // block
    is_last = isinstance(gap, int) and gap == 1  # all of its roots are 1
    for j in [code.number(0)] if is_last else code.loop(0, gap):
        rows = [first + j + gap * k for k in range(radix)]
        x = [load(code, column, row) for row in rows]
        # With real and imaginary parts exchanged, a transform runs backwards.
        x = [own[::-1] for own in x] if back else _butterfly(x)
        for k in range(1, 1 if is_last else radix):
            root = 2 * k * (j * turn)
            x[k] = times(x[k], (roots[root], roots[root + 1]))
        x = [own[::-1] for own in _butterfly(x)] if back else x
        for row, value in zip(rows, x, strict=True):
            store(code, column, row, value)
        if meanwhile:
            meanwhile()


def transform(
    code: Code, column: Memory, roots: Memory, radices: tuple[int, ...],
    meanwhile: Callable[[], None],
) -> None:  # fmt: skip
    def finish(first: Value, left: tuple[int, ...]) -> None:
        size = math.prod(left)
        is_cached = 2 * size * code.lanes * column.dtype.itemsize <= _CACHED_BYTES
        for depth, radix in enumerate(left if is_cached else left[:1]):
            for start in code.loop(first, first + size, block := math.prod(left[depth:])):
                one_pass(code, column, roots, math.prod(radices), start, block, radix, meanwhile)
        for start in () if is_cached else code.loop(first, first + size, size // left[0]):
            finish(start, left[1:])

    finish(code.number(0), radices)
