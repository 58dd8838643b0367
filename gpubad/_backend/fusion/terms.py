"""Scalar expressions. Equal ones are one object, so nothing is computed twice."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

BOOL, INT = np.dtype(bool), np.dtype(np.int64)
#: An axis up to this length, such as bands or neighbours, is short.
SHORT_AXIS = 12
COMPARISONS = ("lt", "le", "eq", "ne")
_ON_INTEGERS: dict[str, Callable[..., Any]] = {
    name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "floordiv", "mod")
}


class Term:
    """An operation on `args`, or one of these, with its `detail`:

    number    a constant; its value
    given     a size, stride or scalar of the call; its place among them
    counter   of a loop, up to its argument; how deeply that is nested
    load      the element at an offset; which array
    reduce    a value over all of a counter; the operation that combines them
    """

    __slots__ = ("args", "counters", "detail", "dtype", "op", "rank")

    def __init__(self, op: str, dtype: np.dtype, detail: Any, *args: "Term") -> None:
        self.op, self.dtype, self.detail, self.args = op, dtype, detail, args
        #: The counters that it depends on.
        self.counters: frozenset[Term] = frozenset().union(*(own.counters for own in args))
        #: How many reductions must follow each other before it is known.
        self.rank: int = max((own.rank for own in args), default=0) + (op == "reduce")
        if op == "counter":
            self.counters = frozenset([self])
        elif op == "reduce":
            self.counters -= {args[0]}

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.op, self.dtype.name, self.detail, *self.args)

    @property
    def depth(self) -> int:
        """How many loops must be open for it."""
        return max((own.detail + 1 for own in self.counters), default=0)


make = cache(Term)


def _restored(op: str, dtype: str, *rest: Any) -> Term:
    return make(op, np.dtype(dtype), *rest)


@cache
def number(value: float, dtype: np.dtype = INT) -> Term:
    return make("number", dtype, dtype.type(value).item())


ZERO, ONE = number(0), number(1)


def cast(term: Term, dtype: np.dtype) -> Term:
    if term.dtype == dtype:
        return term
    if term.op == "number":
        return number(term.detail, dtype)
    return (
        apply("ne", term, number(0, term.dtype))
        if dtype == BOOL
        else make("cast", dtype, None, term)
    )


def apply(op: str, *args: Term) -> Term:
    """The arguments have one dtype, but for the condition of "where"."""
    first, last = args[0], args[-1]
    dtype = BOOL if op in COMPARISONS else last.dtype
    if op == "where" and first.op == "number":
        return args[1] if first.detail else last
    if last.dtype == INT and op in _ON_INTEGERS:
        if first.op == last.op == "number":
            return number(_ON_INTEGERS[op](first.detail, last.detail), dtype)
        if op == "mul" and ZERO in args:
            return ZERO
        neutral = {"add": ZERO, "sub": ZERO, "mul": ONE, "floordiv": ONE}.get(op)
        if last is neutral:
            return first
        if first is neutral and op in ("add", "mul"):
            return last
    return make(op, dtype, None, *args)


def offset(index: tuple[Term, ...], strides: tuple[Term, ...]) -> Term:
    """Summed from the outer loops inwards, so that each loop adds only its own part."""
    parts = (apply("mul", *pair) for pair in zip(index, strides, strict=True))
    total = ZERO
    for part in sorted(parts, key=lambda own: own.depth):
        total = apply("add", total, part)
    return total


def evaluate(term: Term, given: list[Any]) -> Any:
    """On the host, for a term made of sizes alone."""
    if term.op == "number":
        return term.detail
    if term.op == "given":
        return given[term.detail]
    return _ON_INTEGERS[term.op](evaluate(term.args[0], given), evaluate(term.args[1], given))
