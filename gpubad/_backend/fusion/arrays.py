"""Stand-ins for arrays. Each knows its shape, and the term for the element at any index."""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from gpubad._backend.fusion import terms
from gpubad._backend.fusion.sizes import Length, Size, Unrolled, broadcast, term_of
from gpubad._backend.fusion.terms import BOOL, INT, ZERO, Term

Index = tuple[Term, ...]


def _operator(op: str, *, reflected: bool = False) -> Any:
    return lambda self, other: elementwise(op, *((other, self) if reflected else (self, other)))


class Traced:
    def __init__(
        self, shape: Sequence[Length], dtype: np.dtype, at: Callable[[Index], Term]
    ) -> None:
        self.shape, self.ndim, self.dtype = tuple(shape), len(shape), dtype
        self._spans = [length != 1 for length in shape]
        self._at = cache(at)

    def at(self, index: Index) -> Term:
        """`index` may be that of a shape which this one is broadcast to."""
        own = zip(index[len(index) - self.ndim :], self._spans, strict=True)
        return self._at(tuple(place if spans else ZERO for place, spans in own))

    def view(self, shape: Sequence[Length], source: Callable[[Index], Sequence[Term]]) -> "Traced":
        return Traced(shape, self.dtype, lambda index: self.at(tuple(source(index))))

    def __getitem__(self, key: Any) -> "Traced":
        key = key if isinstance(key, tuple) else (key,)
        spare = self.ndim - sum(own is not None and own is not ... for own in key)
        key = [part for own in key for part in ([slice(None)] * spare if own is ... else [own])]
        shape: list[Length] = []
        # For each axis of this array: the first index, the step, and the axis of the result.
        moves: list[tuple[Term, Term, int | None]] = []
        for own in key:
            if own is None:
                shape.append(1)
                continue
            length = self.shape[len(moves)]
            if isinstance(own, slice):
                first, step, count = _sliced(own, length)
                moves.append((term_of(first), term_of(step), len(shape)))
                shape.append(count)
            else:
                place = own + length if own < 0 else own
                if not 0 <= place < length:
                    raise IndexError("The index is out of range.")
                moves.append((term_of(place), ZERO, None))

        def source(index: Index) -> list[Term]:
            return [
                first
                if axis is None
                else terms.apply("add", terms.apply("mul", index[axis], step), first)
                for first, step, axis in moves
            ]

        return self.view(shape, source)

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch on the values of an array.")

    def __neg__(self) -> "Traced":
        return elementwise("mul", self, -1)

    def __invert__(self) -> "Traced":
        return elementwise("xor", self, True)

    def __pow__(self, exponent: float) -> "Traced":
        if exponent < 0:
            return elementwise("div", 1.0, self**-exponent)
        if exponent < 1 and exponent in (0.5, 0.25):
            return elementwise("sqrt", self ** (2 * exponent))
        return {1: self, 2: elementwise("mul", self, self)}[int(exponent) * (exponent % 1 == 0)]

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", reflected=True)
    __le__, __ge__ = _operator("le"), _operator("le", reflected=True)
    __eq__, __ne__ = _operator("eq"), _operator("ne")
    __and__ = __rand__ = _operator("and")
    __or__ = __ror__ = _operator("or")
    __xor__ = _operator("xor")
    # For integers that are not negative.
    __floordiv__, __mod__ = _operator("floordiv"), _operator("mod")


def _sliced(part: slice, length: Length) -> tuple[Length, int, Length]:
    """The first index, the step and the count of a slice that runs forwards."""
    first, stop = (
        default if end is None else max(end + length, 0) if end < 0 else min(end, length)
        for end, default in ((part.start, 0), (part.stop, length))
    )
    step = operator.index(part.step or 1)
    count = (stop - first + (step - 1)) // step
    if step < 0 or count < 1:
        raise IndexError("A formula takes no empty or reversed slice.")
    return first, step, Unrolled(count) if isinstance(length, Unrolled) else count


def common_dtype(*values: Any) -> np.dtype:
    """Python's numbers adapt to the arrays, and so do integers to floats."""
    dtypes = [own.dtype for own in values if isinstance(own, Traced)]
    floats = [own for own in dtypes if own.kind == "f"]
    if not floats and any(isinstance(own, float) for own in values):
        raise TypeError("A formula cannot tell the precision of a float beside no other.")
    return np.result_type(*(floats or dtypes or [INT]))


def as_traced(value: Any, dtype: np.dtype) -> Traced:
    if not isinstance(value, Traced):
        term = value.term if isinstance(value, Size) else terms.number(value, dtype)
        return Traced((), dtype, lambda _: terms.cast(term, dtype))
    if value.dtype == dtype:
        return value
    return Traced(value.shape, dtype, lambda index: terms.cast(value.at(index), dtype))


def elementwise(op: str, *values: Any) -> Traced:
    conditions = values[: op == "where"]
    dtype = common_dtype(*values[len(conditions) :])
    if op == "div" and dtype.kind != "f":
        raise TypeError("A formula divides floats only.")
    each = [*conditions, *(as_traced(own, dtype) for own in values[len(conditions) :])]
    return Traced(
        broadcast(*(own.shape for own in each)),
        BOOL if op in terms.COMPARISONS else dtype,
        lambda index: terms.apply(op, *(own.at(index) for own in each)),
    )


def stacked(parts: Sequence[Traced], axis: int = 0) -> Traced:
    dtype, shape = common_dtype(*parts), broadcast(*(own.shape for own in parts))
    parts, axis = [as_traced(own, dtype) for own in parts], axis % (len(shape) + 1)

    def at(index: Index) -> Term:
        place, rest = index[axis], index[:axis] + index[axis + 1 :]
        if place.op == "number":
            return parts[place.detail].at(rest)
        chosen = parts[0].at(rest)
        for number, own in enumerate(parts[1:], start=1):
            is_this = terms.apply("eq", place, terms.number(number))
            chosen = terms.apply("where", is_this, own.at(rest), chosen)
        return chosen

    return Traced((*shape[:axis], Unrolled(len(parts)), *shape[axis:]), dtype, at)


def stored(array: int, shape: Sequence[Length], strides: Index, dtype: np.dtype) -> Traced:
    """The formula's array of this number."""
    return Traced(
        shape, dtype, lambda at: terms.make("load", dtype, array, terms.offset(at, strides))
    )
