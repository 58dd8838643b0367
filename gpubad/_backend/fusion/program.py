"""Sorts terms into loops: each is computed once, in the outermost loop that can know it."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend.fusion import terms
from gpubad._backend.fusion.arrays import Index, Traced
from gpubad._backend.fusion.sizes import Trace, Unrolled
from gpubad._backend.fusion.terms import Term


class Store(NamedTuple):
    array: int
    offset: Term
    value: Term
    #: Of the loops that it lies in, from the outside.
    counters: tuple[Term, ...]


class Loop(NamedTuple):
    counter: Term
    body: list[Any]
    #: The reductions that it computes. A loop without any stores something.
    totals: list[Term]


Step = Term | Store | Loop


def stores_of(trace: Trace, x: Traced, array: int, strides: Index) -> list[Store]:
    counters: list[Term] = []
    places: list[Sequence[Term]] = []
    for length in x.shape:
        if isinstance(length, Unrolled) or length == 1:
            places.append([terms.number(place) for place in range(length)])
        else:
            counters.append(trace.counter(len(counters), length))
            places.append(counters[-1:])
    return [
        Store(array, terms.offset(index, strides), x.at(index), tuple(counters))
        for index in itertools.product(*places)
    ]


def _block(
    wanted: list[Term], stores: list[Store], inside: tuple[Term, ...], done: set[Term]
) -> list[Step]:
    """The steps inside the loops `inside`, where the terms `done` are known."""
    known, seen, ready = frozenset(inside), set(done), []
    roots = [*wanted, *(term for own in stores for term in (own.offset, own.value))]
    roots += [counter for own in stores for counter in own.counters]
    # Without recursion, which a comparator network would exhaust.
    pending = [(root, False) for root in reversed(roots)]
    while pending:
        term, expanded = pending.pop()
        if expanded and term.counters <= known and term.op != "counter":
            ready.append(term)
        elif not expanded and term not in seen:
            seen.add(term)
            pending += [(term, True), *((own, False) for own in reversed(term.args))]
    done, steps = done | set(ready), list[Step]()
    for rank in sorted({term.rank for term in ready}):
        same = [term for term in ready if term.rank == rank]
        totals = [term for term in same if term.op == "reduce"]
        for counter in dict.fromkeys(term.args[0] for term in totals):
            own = [term for term in totals if term.args[0] is counter]
            body = _block([term.args[1] for term in own], [], (*inside, counter), done)
            steps.append(Loop(counter, body, own))
        steps += [term for term in same if term.op != "reduce"]
    steps += [own for own in stores if len(own.counters) == len(inside)]
    deeper = [own for own in stores if len(own.counters) > len(inside)]
    for counter in dict.fromkeys(own.counters[len(inside)] for own in deeper):
        theirs = [own for own in deeper if own.counters[len(inside)] is counter]
        steps.append(Loop(counter, _block([], theirs, (*inside, counter), done), []))
    return steps


def walk(steps: Sequence[Step]) -> Iterator[Step]:
    for step in steps:
        yield step
        if isinstance(step, Loop):
            yield from walk(step.body)


def loops_in(steps: Sequence[Step]) -> list[Loop]:
    return [step for step in steps if isinstance(step, Loop)]


def nest_of(steps: Sequence[Step], *, outermost: bool = True) -> list[Loop]:
    """The outer loops that hold all stores, and whose turns may thus go to different threads.

    Each thread repeats the reductions beside them, so those of a row keep its loop in one thread.
    """
    stores = [
        step for step in steps if not isinstance(step, Term) and not getattr(step, "totals", ())
    ]
    if len(stores) != 1 or not isinstance(stores[0], Loop):
        return []
    if len(loops_in(steps)) > 1 and not outermost and not loops_in(stores[0].body):
        return []
    return [stores[0], *nest_of(stores[0].body, outermost=False)]


def start_of(total: Term) -> Any:
    """The value from which a reduction starts."""
    if total.detail in ("minimum", "maximum"):
        largest = np.inf if total.dtype.kind == "f" else np.iinfo(total.dtype).max
        return largest if total.detail == "minimum" else -largest
    return total.dtype.type(total.detail == "and").item()


class Program:
    """Its `repr` tells it from any other, in any process."""

    def __init__(self, stores: list[Store], precision: str) -> None:
        self.steps, self.precision = _block([], stores, (), set()), precision
        every = list(walk(self.steps))
        found = [step for step in every if isinstance(step, Term)]
        #: The dtype of each array that it touches, by number; and the numbers that it is given.
        self.arrays = {term.detail: term.dtype for term in found if term.op == "load"}
        self.arrays |= {own.array: own.value.dtype for own in stores}
        self.given = [term for term in found if term.op == "given"]
        #: How many values each reduction combines, and whether it rounds.
        self.reduced = {
            (loop.counter.args[0], total.detail == "add")
            for loop in loops_in(every)
            for total in loop.totals
        }
        self._text = f"{precision} {self._spelled(self.steps, {})}"

    def _spelled(self, steps: Sequence[Step], names: dict[Term, int]) -> str:
        def spell(term: Term) -> str:
            detail = list(self.arrays).index(term.detail) if term.op == "load" else term.detail
            args = [names.setdefault(own, len(names)) for own in (term, *term.args)]
            return f"{term.op} {term.dtype.char} {None if term.op == 'given' else detail} {args}"

        lines = []
        for step in steps:
            if isinstance(step, Loop):
                head, body = spell(step.counter), self._spelled(step.body, names)
                lines.append(f"{head} ({body}) {[spell(own) for own in step.totals]}")
            elif isinstance(step, Store):
                place = list(self.arrays).index(step.array)
                lines.append(f"store {place} {names[step.offset]} {names[step.value]}")
            else:
                lines.append(spell(step))
        return ";".join(lines)

    def __repr__(self) -> str:
        return self._text
