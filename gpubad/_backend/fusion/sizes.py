"""Lengths of axes that stay variables, so that one kernel serves arrays of any size."""

from typing import Any

from gpubad._backend.fusion import terms
from gpubad._backend.fusion.terms import Term


class Unrolled(int):
    """The length of a short axis whose elements are computed one by one, without a loop."""


class Trace:
    """One run of a function on stand-ins."""

    def __init__(self, given: list[Any]) -> None:
        #: The sizes, strides and scalars of that call.
        self.given = given
        #: What the function has asked about them. The kernel serves calls with the same answers.
        self.guards: dict[Term, Any] = {}
        self._counters: dict[tuple[int, int], Term] = {}

    def ask(self, term: Term) -> Any:
        answer = terms.evaluate(term, self.given)
        if term.op != "number":
            self.guards[term] = answer
        return answer

    def counter(self, depth: int, length: "Length") -> Term:
        """Loops of one length at one depth share their counter, and so become one loop."""
        stop = term_of(length)
        made = terms.make("counter", terms.INT, depth, stop)
        counter = self._counters.setdefault((depth, terms.evaluate(stop, self.given)), made)
        if counter is not made:
            self.ask(terms.apply("eq", counter.args[0], stop))
        return counter


def _arithmetic(op: str, *, reflected: bool = False) -> Any:
    def method(self: "Size", other: Any) -> Any:
        if not isinstance(other, int | Size):
            return NotImplemented
        if op in ("eq", "ne") and type(other) is int and other == 1 and self.term.op == "given":
            return op == "ne"  # an axis of one is never a variable
        pair = (term_of(other), self.term) if reflected else (self.term, term_of(other))
        result = terms.apply(op, *pair)
        if op in terms.COMPARISONS:
            return op in ("eq", "le") if pair[0] is pair[1] else self.trace.ask(result)
        return result.detail if result.op == "number" else Size(self.trace, result)

    return method


class Size:
    """Acts as an int. Comparing it, or using its very value, is recorded as a guard."""

    def __init__(self, trace: Trace, term: Term) -> None:
        self.trace, self.term = trace, term

    def __index__(self) -> int:
        return int(self.trace.ask(self.term))

    def __bool__(self) -> bool:
        return bool(self != 0)

    __add__ = __radd__ = _arithmetic("add")
    __mul__ = __rmul__ = _arithmetic("mul")
    __sub__, __rsub__ = _arithmetic("sub"), _arithmetic("sub", reflected=True)
    __floordiv__, __mod__ = _arithmetic("floordiv"), _arithmetic("mod")
    __lt__, __gt__ = _arithmetic("lt"), _arithmetic("lt", reflected=True)
    __le__, __ge__ = _arithmetic("le"), _arithmetic("le", reflected=True)
    __eq__, __ne__ = _arithmetic("eq"), _arithmetic("ne")


Length = Any  # an int, an `Unrolled` or a `Size`


def term_of(length: Length) -> Term:
    return length.term if isinstance(length, Size) else terms.number(length)


def broadcast(*shapes: tuple[Length, ...]) -> tuple[Length, ...]:
    result = []
    for axis in range(-max(map(len, shapes)), 0):
        lengths = [shape[axis] for shape in shapes if len(shape) >= -axis and shape[axis] != 1]
        if any(length != lengths[0] for length in lengths[1:]):
            raise ValueError("The shapes cannot be broadcast together.")
        # The one about which most is known.
        lengths.sort(key=lambda own: (not isinstance(own, Unrolled), isinstance(own, Size)))
        result.append(lengths[0] if lengths else 1)
    return tuple(result)
