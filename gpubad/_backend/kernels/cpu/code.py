"""A small language for CPU kernels: Python that, as it runs, writes LLVM's assembly.

Python's own loops and conditions are thus unrolled, and `Code.loop` and `Code.when` become the
kernel's. A value is a scalar or a SIMD vector. The text is written here because llvmlite's builder
takes as long over it as LLVM takes to compile it.
"""

import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

BOOL, INT, NARROW = np.dtype(bool), np.dtype(np.int64), np.dtype(np.int32)
_ON_FLOATS = {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_ON_INTEGERS = {"lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq", "ne": "icmp ne"}
_ON_INTEGERS |= {"floordiv": "sdiv", "mod": "srem"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
# By the kinds of two dtypes: the cast to a narrower one, and to a wider one.
_CASTS = {"ff": ("fptrunc", "fpext"), "ii": ("trunc", "sext"), "bi": ("zext",) * 2}
_CASTS |= {"bf": ("uitofp",) * 2, "if": ("sitofp",) * 2, "fi": ("fptosi",) * 2}


@cache
def type_of(dtype: np.dtype, lanes: int = 0) -> str:
    """With no lanes, of a scalar."""
    floats = {4: "float", 8: "double"}
    own = floats[dtype.itemsize] if dtype.kind == "f" else f"i{8 * dtype.itemsize}"
    own = "i1" if dtype == BOOL else own
    return f"<{lanes} x {own}>" if lanes else own


def suffix_of(dtype: np.dtype, lanes: int = 0) -> str:
    """The same, in the name of an intrinsic."""
    return f"{f'v{lanes}' * bool(lanes)}{dtype.kind}{8 * dtype.itemsize}"


def _literal(value: Any, dtype: np.dtype) -> str:
    value = dtype.type(value).item()
    return f"0x{struct.pack('>d', value).hex()}" if dtype.kind == "f" else str(int(value))


def _operator(op: str, *, reflected: bool = False) -> Any:
    return lambda self, other: self.code.apply(op, *((other, self) if reflected else (self, other)))


class Value:
    def __init__(self, code: "Code", name: str, dtype: np.dtype, lanes: int = 0) -> None:
        self.code, self.name, self.dtype, self.lanes = code, name, dtype, lanes
        self.type = type_of(dtype, lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __truediv__, __floordiv__, __mod__ = _operator("div"), _operator("floordiv"), _operator("mod")
    __lt__, __gt__ = _operator("lt"), _operator("lt", reflected=True)
    __le__, __ge__ = _operator("le"), _operator("le", reflected=True)
    __eq__, __ne__ = _operator("eq"), _operator("ne")
    __and__, __or__ = _operator("and"), _operator("or")


class Variable:
    """A value that changes from turn to turn of a loop."""

    def __init__(self, first: Value) -> None:
        self._like, self._slot = first, f"{first.type}* {first.code.slot(first.type)}"
        self.value = first

    @property
    def value(self) -> Value:
        like = self._like
        return like.code.compute(f"load {like.type}, {self._slot}", like.dtype, like.lanes)

    @value.setter
    def value(self, new: Any) -> None:
        self._like.code.do(f"store {self._like.code.like(new, self._like)}, {self._slot}")


class Code:
    """One function, whose arguments are words. With `contracts`, a product and a sum may be rounded
    as one."""

    def __init__(self, arguments: int, lanes: int, has_masks: bool) -> None:
        self.lanes, self.has_masks, self.contracts = lanes, has_masks, True
        self.arguments = [Value(self, f"%a{place}", INT) for place in range(arguments)]
        self._declarations: dict[str, None] = {}
        self._slots: list[str] = []
        self._lines: list[str] = []
        self._numbers = itertools.count()

    def text(self, name: str) -> str:
        head = f"define void @{name}({', '.join(map(str, self.arguments))}) nounwind {{"
        return "\n".join([*self._declarations, head, *self._slots, *self._lines, "ret void", "}"])

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def named(self, instruction: str) -> str:
        self.do(f"{(name := f'%v{next(self._numbers)}')} = {instruction}")
        return name

    def compute(self, instruction: str, dtype: np.dtype, lanes: int = 0) -> Value:
        return Value(self, self.named(instruction), dtype, lanes)

    def slot(self, kind: str) -> str:
        self._slots.append(f"%s{len(self._slots)} = alloca {kind}")
        return f"%s{len(self._slots) - 1}"

    def call(self, intrinsic: str, returned: str, *args: Any) -> str:
        """The instruction. Each argument is spelled with its type."""
        kinds = (own.type if isinstance(own, Value) else own.rpartition(" ")[0] for own in args)
        self._declarations[f"declare {returned} @llvm.{intrinsic}({', '.join(kinds)})"] = None
        return f"call {returned} @llvm.{intrinsic}({', '.join(map(str, args))})"

    # Values

    def number(self, value: Any, dtype: np.dtype = INT) -> Value:
        return value if isinstance(value, Value) else Value(self, _literal(value, dtype), dtype)

    def _constants(self, names: Sequence[Any], dtype: np.dtype) -> Value:
        kind = type_of(dtype)
        return Value(self, f"<{', '.join(f'{kind} {own}' for own in names)}>", dtype, len(names))

    def vector(self, value: Any, dtype: np.dtype = INT) -> Value:
        """A scalar in every lane."""
        value = self.number(value, dtype)
        if value.lanes:
            return value
        if not value.name.startswith("%"):
            return self._constants([value.name] * self.lanes, value.dtype)
        empty, first = f"{type_of(value.dtype, self.lanes)} undef", type_of(NARROW, self.lanes)
        one = self.compute(f"insertelement {empty}, {value}, i32 0", value.dtype, self.lanes)
        return self.compute(
            f"shufflevector {one}, {empty}, {first} zeroinitializer", one.dtype, one.lanes
        )

    def like(self, value: Any, other: Value) -> Value:
        return (self.vector if other.lanes else self.number)(value, other.dtype)

    def lane_numbers(self, dtype: np.dtype = INT) -> Value:
        return self._constants(range(self.lanes), dtype)

    def first_lanes(self, count: Value) -> Value:
        """A mask."""
        return self.lane_numbers(NARROW) < self.cast(
            self.apply("lesser", count, self.lanes), NARROW
        )

    def shuffle(self, a: Value, b: Value, lanes: Sequence[int]) -> Value:
        """These lanes of `a` followed by `b`."""
        chosen = self._constants(lanes, NARROW)
        return self.compute(f"shufflevector {a}, {b}, {chosen}", a.dtype, len(lanes))

    def _zipped(self, rows: Sequence[Value], unit: int, span: int) -> Sequence[Value]:
        """Transposes each `span` of lanes apart from the others, in pieces of `unit` lanes."""
        half, by_turns = len(rows) // 2, []
        for lane in range(self.lanes):
            piece = lane % span // unit
            by_turns.append(lane + (piece // 2 - piece) * unit + piece % 2 * self.lanes)
        zips = by_turns, [span // 2 + lane for lane in by_turns]
        for _ in range(half.bit_length()):
            rows = [self.shuffle(rows[k], rows[k + half], own) for k in range(half) for own in zips]
        return rows

    def transposed(self, rows: Sequence[Value]) -> list[Value]:
        """Of as many vectors as each has lanes. First within 16 bytes, where shuffles are cheap."""
        near = min(16 // rows[0].dtype.itemsize, self.lanes)
        parts = [self._zipped(rows[k : k + near], 1, near) for k in range(0, self.lanes, near)]
        whole = [self._zipped(own, near, self.lanes) for own in zip(*parts, strict=True)]
        return [row for own in zip(*whole, strict=True) for row in own]

    def fold(self, op: str, *vectors: Value) -> list[Value]:
        """Combines the lanes of each. Two vectors that are half done share one from then on."""
        each, width = list(vectors), self.lanes
        while width > 1:
            # The lanes of one of the `vectors` lie side by side, and are halved.
            width, size = width // 2, each[0].lanes * min(len(each), 2)
            halves = [[k for k in range(size) if k // width % 2 == half] for half in range(2)]
            each = [
                self.apply(op, *(self.shuffle(a, b, own) for own in halves))
                for a, b in zip(each[::2], [*each[1::2], each[-1]], strict=False)
            ]
        places = (divmod(number, each[0].lanes) for number in range(len(vectors)))
        return [
            self.compute(f"extractelement {each[k]}, i32 {lane}", each[0].dtype)
            for k, lane in places
        ]

    def any(self, mask: Value) -> Value:
        bits = self.named(f"bitcast {mask} to i{mask.lanes}")
        return self.compute(f"icmp ne i{mask.lanes} {bits}, 0", BOOL)

    def cast(self, value: Value, dtype: np.dtype) -> Value:
        if value.dtype == dtype:
            return value
        how = _CASTS[value.dtype.kind + dtype.kind][dtype.itemsize > value.dtype.itemsize]
        return self.compute(f"{how} {value} to {type_of(dtype, value.lanes)}", dtype, value.lanes)

    def where(self, condition: Value, a: Any, b: Any) -> Value:
        a, b = self._alike([a, b], bool(condition.lanes))
        return self.compute(f"select {condition}, {a}, {b}", a.dtype, a.lanes)

    def _alike(self, values: Sequence[Any], as_vectors: bool = False) -> list[Value]:
        known = [own for own in values if isinstance(own, Value)]
        as_vectors = as_vectors or any(own.lanes for own in known)
        return [(self.vector if as_vectors else self.number)(own, known[0].dtype) for own in values]

    def apply(self, op: str, *values: Any) -> Value:
        """`minimum` and `maximum` hand NaN on. `lesser` and `greater` are quicker, and need not."""
        if op == "where":
            return self.where(*values)
        each = self._alike(values)
        a, b, is_float = each[0], each[-1], each[0].dtype.kind == "f"
        if op in ("lesser", "greater", "minimum", "maximum"):
            chosen = self.where(a < b if op in ("lesser", "minimum") else a > b, a, b)
            may_be_nan = is_float and op in ("minimum", "maximum") and a.name.startswith("%")
            return self.where(a != a, a, chosen) if may_be_nan else chosen
        if op in _INTRINSICS:
            name = f"{_INTRINSICS[op]}.{suffix_of(a.dtype, a.lanes)}"
            return self.compute(self.call(name, a.type, a), a.dtype, a.lanes)
        on_floats = _ON_FLOATS.get(op) or f"f{op}{' contract' * self.contracts}"
        instruction = on_floats if is_float else _ON_INTEGERS.get(op, op)
        return self.compute(
            f"{instruction} {a}, {b.name}", BOOL if op in _ON_FLOATS else a.dtype, a.lanes
        )

    # Control

    @contextmanager
    def when(self, condition: Value, *, again: str | None = None) -> Iterator[None]:
        body, end = (f"b{next(self._numbers)}" for _ in range(2))
        self.do(f"br {condition}, label %{body}, label %{end}\n{body}:")
        yield
        self.do(f"br label %{again or end}\n{end}:")

    @contextmanager
    def repeat(self, while_true: Callable[[], Value]) -> Iterator[None]:
        test = f"b{next(self._numbers)}"
        self.do(f"br label %{test}\n{test}:")
        with self.when(while_true(), again=test):
            yield

    def loop(self, first: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
        """For a `for` statement, whose body Python runs once."""
        counter = Variable(self.number(first))
        with self.repeat(lambda: counter.value < stop):
            yield (current := counter.value)
            counter.value = current + step

    def unrolled(self, first: Any, stop: Any, turns: int) -> Iterator[list[Value]]:
        """The counters of so many turns at a time, and then those that are left, one by one."""
        first, stop = self.number(first), self.number(stop)
        rest = stop - (stop - first) % turns
        for start in self.loop(first, rest, turns):
            yield [start + own for own in range(turns)]
        for start in self.loop(rest, stop):
            yield [start]

    def vectors(self, first: Any, stop: Any) -> Iterator[tuple[Value, Value | None]]:
        """The start of each vector in a range, and a mask. Where masks are slow, only the last
        vector has one, and Python runs the body twice."""
        first, stop = self.number(first), self.number(stop)
        if first.name == "0" and stop.name.isdecimal() and int(stop.name) <= self.lanes:
            yield first, self.first_lanes(stop)
            return
        rest = first if self.has_masks else stop - (stop - first) % self.lanes
        if not self.has_masks:
            for start in self.loop(first, rest, self.lanes):
                yield start, None
        for start in self.loop(rest, stop, self.lanes):
            yield start, self.first_lanes(stop - start)
