"""Spells a formula for a GPU: a thread for each turn of its outer loops, which runs the rest."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from gpubad._backend.fusion import terms
from gpubad._backend.fusion.program import Loop, Program, Step, Store, nest_of, start_of
from gpubad._backend.fusion.terms import Term

_SYMBOLS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "mod": "%", "lt": "<", "le": "<="}
_SYMBOLS |= {"eq": "==", "ne": "!=", "and": "&", "or": "|", "xor": "^"}


class Spelling:
    """A language's subclass has the statements, as templates, and the methods `type_of`, `number`
    and `template`. A kernel takes the arrays `a0`..., the numbers `g0`..., and `total`."""

    declare: str
    assign: str
    store: str
    loop: tuple[str, ...]
    #: The quotient of two integers.
    quotient: str

    def __init__(self, program: Program) -> None:
        self.program = program
        self.arrays = {number: f"a{place}" for place, number in enumerate(program.arrays)}
        self._names: dict[Term, str] = {}

    def type_of(self, dtype: Any) -> str:
        raise NotImplementedError

    def number(self, value: Any, dtype: Any, *, varies: bool = False) -> str:
        raise NotImplementedError

    def template(self, op: str, dtype: Any) -> str:
        """For an operation that has no symbol. It may use `type` and `array`."""
        raise NotImplementedError

    def body(self) -> list[str]:
        """For the thread whose number is `index`."""
        return list(self._block(self.program.steps, nest_of(self.program.steps)))

    def _name(self, term: Term) -> str:
        return self._names.setdefault(term, f"t{len(self._names)}")

    def _declared(self, term: Term, value: str) -> str:
        return self.declare.format(
            type=self.type_of(term.dtype), name=self._name(term), value=value
        )

    def _applied(self, op: str, term: Term, *args: Term) -> str:
        names = [self._name(own) for own in args]
        template = self.quotient if op == "floordiv" else self.template(op, term.dtype)
        template = template or f"{{0}} {_SYMBOLS[op]} {{1}}"
        array = self.arrays[term.detail] if op == "load" else None
        return template.format(*names, type=self.type_of(term.dtype), array=array)

    def _block(self, steps: Sequence[Step], threaded: list[Loop]) -> Iterator[str]:
        for step in steps:
            if isinstance(step, Store):
                offset, value = self._name(step.offset), self._name(step.value)
                yield self.store.format(array=self.arrays[step.array], offset=offset, value=value)
            elif isinstance(step, Loop):
                yield from (
                    self._spread(threaded) if threaded and not step.totals else self._looped(step)
                )
            elif step.op == "number":
                yield self._declared(step, self.number(step.detail, step.dtype))
            elif step.op == "given":
                given = f"g{self.program.given.index(step)}"
                cast = self.template("given", step.dtype).format(
                    given, type=self.type_of(step.dtype)
                )
                yield self._declared(step, cast)
            else:
                yield self._declared(step, self._applied(step.op, step, *step.args))

    def _spread(self, threaded: list[Loop]) -> Iterator[str]:
        """Adjacent threads take adjacent turns of the innermost of these loops."""
        loop, *inner = threaded
        turn = "index"
        for own in reversed(inner):
            turn = self.quotient.format(turn, self._name(own.counter.args[0]))
        yield self._declared(loop.counter, f"{turn} % {self._name(loop.counter.args[0])}")
        yield from self._block(loop.body, inner)

    def _looped(self, loop: Loop) -> Iterator[str]:
        for total in loop.totals:
            yield self._declared(total, self.number(start_of(total), total.dtype, varies=True))
        head, *tail = self.loop
        head = head.format(name=self._name(loop.counter), stop=self._name(loop.counter.args[0]))
        yield from head.splitlines()
        yield from (f"    {line}" for line in self._block(loop.body, []))
        for total in loop.totals:
            value = self._applied(total.detail, total, total.args[1], total)
            yield f"    {self.assign.format(name=self._name(total), value=value)}"
        yield from tail


def thread_count(program: Program, given: list[Any]) -> int:
    lengths = (loop.counter.args[0] for loop in nest_of(program.steps))
    return math.prod(terms.evaluate(own, given) for own in lengths)
