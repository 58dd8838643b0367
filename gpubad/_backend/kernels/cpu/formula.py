"""A formula on a CPU: one of its loops fills SIMD vectors, and threads share the outermost."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend import threads
from gpubad._backend.buffers import CACHE_LINE
from gpubad._backend.fusion import terms
from gpubad._backend.fusion.program import (
    Loop,
    Program,
    Step,
    Store,
    loops_in,
    nest_of,
    start_of,
    walk,
)
from gpubad._backend.fusion.sizes import Trace
from gpubad._backend.fusion.terms import INT, ONE, SHORT_AXIS, Term, number
from gpubad._backend.kernels.cpu.code import NARROW, Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import Function, compiled, lanes_of, makers, processor
from gpubad._backend.kernels.cpu.memory import Memory

# In simple vector operations: gathering or scattering one lane, and combining a vector's lanes.
_COST_OF_LANE, _COST_OF_FOLD = 1.5, 10
# The lengths that loops are taken to have, so that the choice among them is the same for any size.
_SHORT, _LONG = 4, 64
# A loop of up to this many steps keeps this many running totals.
_LITTLE, _CHAINS = 12, 2
# Bytes.
_AHEAD = 4096
# Operations that are worth waking another thread for.
_WORTH_A_THREAD = 400_000


class _Ramp(NamedTuple):
    """Integers that rise evenly from lane to lane. With a step of None they are adjacent."""

    first: Value
    step: Value | None


def _is_adjacent(offset: Term, counter: Term) -> bool:
    if offset.op != "add":
        return offset is counter
    moving = [own for own in offset.args if counter in own.counters]
    return len(moving) == 1 and _is_adjacent(moving[0], counter)


def _cost(
    steps: Sequence[Step],
    wide: set[int],
    lanes: int,
    length_of: Callable[[Term], Term],
    counter: Term | None = None,
) -> Term:
    """If the loops whose `id` is in `wide` fill the vectors; `counter` is that of such a loop."""
    add, own, loops = partial(terms.apply, "add"), 0.0, terms.ZERO
    for step in steps:
        if isinstance(step, Loop):
            turns, inner = length_of(step.counter.args[0]), counter
            if id(step) in wide:
                turns = terms.apply("floordiv", add(turns, number(lanes - 1)), number(lanes))
                own, inner = own + _COST_OF_FOLD * len(step.totals), step.counter
            each = add(
                _cost(step.body, wide, lanes, length_of, inner), number(2 + len(step.totals))
            )
            loops = add(loops, terms.apply("mul", turns, each))
            continue
        offset = step.offset if isinstance(step, Store) else step.op == "load" and step.args[0]
        scattered = offset and counter in offset.counters and not _is_adjacent(offset, counter)
        own += _COST_OF_LANE * lanes if scattered else 1
    return add(loops, number(round(own)))


def _wide_loops(program: Program, given: list[Any]) -> set[int]:
    """One of the outer loops, or else all of the innermost."""

    def nominal(length: Term) -> Term:
        is_short = terms.evaluate(length, given) <= SHORT_AXIS
        return length if length.op == "number" else number(_SHORT if is_short else _LONG)

    innermost = {id(own) for own in loops_in(list(walk(program.steps))) if not loops_in(own.body)}
    choices = [innermost, *({id(own)} for own in reversed(nest_of(program.steps))), set()]
    lanes = lanes_of(program.precision)
    return min(choices, key=lambda wide: _cost(program.steps, wide, lanes, nominal).detail)


class _Writer:
    """`wide` has the `id` of each loop that fills the vectors, and whether it fills a whole one."""

    def __init__(
        self, program: Program, wide: dict[int, bool], code: Code, first: Value, last: Value,
        *args: Memory,
    ) -> None:  # fmt: skip
        code.contracts = False  # so that each operation rounds as NumPy's does
        self.code, self.wide = code, wide
        self.shared, self.turns = nest_of(program.steps)[:1], (first, last)
        integers, floats, *arrays = args
        self.arrays = dict(zip(program.arrays, arrays, strict=True))
        self.values: dict[Term, Any] = {
            term: code.cast((integers if term.dtype == INT else floats)[place], term.dtype)
            for place, term in enumerate(program.given)
        }
        self.write(program.steps, None)

    def plain(self, value: Any) -> Value:
        if not isinstance(value, _Ramp):
            return value
        lanes = self.code.lane_numbers()
        return value.first + (lanes if value.step is None else lanes * value.step)

    def write(self, steps: Sequence[Step], mask: Value | None) -> None:
        for step in steps:
            if isinstance(step, Loop):
                self.loop(step, mask)
            elif isinstance(step, Store):
                offset, value = self.values[step.offset], self.plain(self.values[step.value])
                if isinstance(offset, _Ramp):
                    self.arrays[step.array].store(self.place(offset), value, mask)
                else:
                    self.arrays[step.array][offset] = value
            elif step.op != "given":
                self.values[step] = self.compute(step, mask)

    def place(self, offset: Any) -> Value:
        is_adjacent = isinstance(offset, _Ramp) and offset.step is None
        return offset.first if is_adjacent else self.plain(offset)

    def compute(self, term: Term, mask: Value | None) -> Any:
        code, args = self.code, [self.values[own] for own in term.args]
        if term.op == "number":
            return code.number(term.detail, term.dtype)
        if term.op == "load":
            is_wide = isinstance(args[0], _Ramp) or args[0].lanes
            array = self.arrays[term.detail]
            if isinstance(args[0], _Ramp) and args[0].step is not None and mask is None:
                first, gap = args[0].first, args[0].step
                return array.load_apart(first + gap * lane for lane in range(code.lanes))
            return array.load(self.place(args[0]), mask) if is_wide else array[args[0]]
        ramps = [own for own in args if isinstance(own, _Ramp)]
        scalars = [own for own in args if isinstance(own, Value) and not own.lanes]
        if term.op in ("add", "mul") and ramps and scalars:
            (first, step), (other,) = ramps[0], scalars
            if term.op == "add":
                return _Ramp(first + other, step)
            return _Ramp(first * other, other if step is None else step * other)
        args = [self.plain(own) for own in args]
        return code.cast(args[0], term.dtype) if term.op == "cast" else code.apply(term.op, *args)

    def loop(self, loop: Loop, mask: Value | None) -> None:
        code, is_wide = self.code, id(loop) in self.wide
        is_shared = any(loop is own for own in self.shared)
        turns = self.turns if is_shared else (0, self.values[loop.counter.args[0]])
        if not is_wide:
            chains = [self.totals(loop)]
            for turn in code.loop(*turns):
                self.turn(loop, turn, mask, chains[0])
                self.look_aside(loop)
        else:
            chains = self.wide_turns(loop, *map(code.number, turns))
        alike = defaultdict(list)
        for term in loop.totals:
            each = (own[term].value for own in chains)
            self.values[term] = reduce(partial(code.apply, term.detail), each)
            alike[term.detail, term.dtype].append(term)
        for (op, _), found in alike.items() if is_wide else ():
            folded = code.fold(op, *(self.values[own] for own in found))
            self.values |= zip(found, folded, strict=True)

    def wide_turns(self, loop: Loop, first: Value, stop: Value) -> list[dict[Term, Variable]]:
        code, length, is_whole = self.code, loop.counter.args[0], self.wide[id(loop)]
        # A long row with little to do for each vector would wait for its own sum, and its mask.
        is_hurried = is_whole and length.op != "number" and len(loop.body) <= _LITTLE
        chains = [self.totals(loop) for _ in range(_CHAINS if is_hurried and loop.totals else 1)]
        if is_hurried:
            step = code.lanes * len(chains)
            rest = stop - (stop - first) % step
            for turn in code.loop(first, rest, step):
                for part, totals in enumerate(chains):
                    self.turn(loop, turn + part * code.lanes, None, totals)
                    self.look_ahead(loop)
            first = rest
        if code.has_masks:
            for turn, mask in code.vectors(first, stop):
                self.turn(loop, turn, mask, chains[0], mask)
        elif is_whole:
            # Masks are slow here, and slower to compile: the last vector overlaps the one before.
            last = self.values[length] - code.lanes
            for turn in code.loop(first, stop, code.lanes):
                start = code.apply("lesser", turn, last)
                is_new = code.lane_numbers(NARROW) >= code.cast(turn - start, NARROW)
                self.turn(loop, start, None, chains[0], is_new)
        else:
            mask = code.first_lanes(stop - first)
            self.turn(loop, first, mask, chains[0], mask)
        return chains

    def look_ahead(self, loop: Loop) -> None:
        """The processor's own prefetching stops at the end of each page."""
        touched = {own.detail: own.args[0] for own in loop.body if getattr(own, "op", "") == "load"}
        touched |= {own.array: own.offset for own in loop.body if isinstance(own, Store)}
        for which, offset in touched.items():
            array = self.arrays[which]
            if _is_adjacent(offset, loop.counter):
                size = array.dtype.itemsize
                for line in range(_AHEAD, _AHEAD + self.code.lanes * size, CACHE_LINE):
                    array.prefetch(self.values[offset].first + line // size)

    def look_aside(self, loop: Loop) -> None:
        """A sum down the columns takes little from each row, and soon comes back for more."""
        for own in loop.body if loop.totals else ():
            offset = getattr(own, "op", "") == "load" and self.values[own.args[0]]
            if isinstance(offset, _Ramp) and offset.step is None:
                array = self.arrays[own.detail]
                array.prefetch(offset.first + 2 * CACHE_LINE // array.dtype.itemsize)

    def totals(self, loop: Loop) -> dict[Term, Variable]:
        found = {}
        for term in loop.totals:
            around = (self.values[own] for own in term.counters)
            varies = id(loop) in self.wide or any(isinstance(own, _Ramp) for own in around)
            start = self.code.number(start_of(term), term.dtype)
            found[term] = Variable(self.code.vector(start) if varies else start)
        return found

    def turn(
        self,
        loop: Loop,
        turn: Value,
        mask: Value | None,
        totals: dict[Term, Variable],
        counted: Value | None = None,
    ) -> None:
        """`mask` has the lanes that may touch memory, and `counted` those that add to `totals`."""
        self.values[loop.counter] = _Ramp(turn, None) if id(loop) in self.wide else turn
        self.write(loop.body, mask)
        for term, total in totals.items():
            new = self.code.apply(term.detail, self.plain(self.values[term.args[1]]), total.value)
            # Only a sum minds a value that comes twice.
            if counted is not None and (mask is not None or term.detail == "add"):
                new = self.code.where(counted, new, total.value)
            total.value = new


class Kernel(NamedTuple):
    function: Function
    #: Which arrays and numbers it takes.
    arrays: list[int]
    given: list[Term]
    #: Of its outermost loop, and the cost of them all.
    turns: Term
    cost: Term

    def prepare(self, given: list[Any]) -> Callable[[list[Any]], None]:
        floats = np.array([given[own.detail] for own in self.given], float)
        integers = np.array(
            [given[own.detail] if own.dtype == INT else 0 for own in self.given], INT
        )
        turns, cost = (terms.evaluate(own, given) for own in (self.turns, self.cost))
        call, order, worth = self.function.call, self.arrays, cost / _WORTH_A_THREAD

        def launch(arrays: list[Any]) -> None:
            args = (integers, floats, *[arrays[own] for own in order])
            if worth < 2:
                call(0, turns, *args)
            else:
                threads.deal(lambda first, last: call(first, last, *args), turns, worth)

        return launch


def _fills(loop: Loop, lanes: int, trace: Trace) -> bool:
    """With masks that cost nothing, any length is as good as a whole vector."""
    is_long_enough = terms.apply("le", number(lanes), loop.counter.args[0])
    return processor().has_masks or bool(trace.ask(is_long_enough))


def build(program: Program, trace: Trace) -> Kernel:
    chosen, lanes = _wide_loops(program, trace.given), lanes_of(program.precision)
    loops = loops_in(list(walk(program.steps)))
    wide = {id(own): _fills(own, lanes, trace) for own in loops if id(own) in chosen}
    which = [wide.get(id(own)) for own in loops]
    kinds = (None, None, INT, np.dtype(float), *program.arrays.values())
    return Kernel(
        compiled(partial(_Writer, program, wide), (program, which), lanes, kinds),
        list(program.arrays),
        program.given,
        next((own.counter.args[0] for own in nest_of(program.steps)), ONE),
        _cost(program.steps, chosen, lanes, lambda length: length),
    )


def lasting_identity() -> str:
    return makers().hex()
