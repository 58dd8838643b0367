"""Runs a function on stand-ins for one call's arguments, and keeps what serves other calls."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpubad._backend.fusion import terms
from gpubad._backend.fusion.arrays import Index, Traced, as_traced, stored
from gpubad._backend.fusion.program import Program, stores_of
from gpubad._backend.fusion.recipes import Recipe
from gpubad._backend.fusion.sizes import Size, Trace, term_of
from gpubad._backend.fusion.terms import INT, ONE, ZERO
from gpubad._backend.fusion.tracer import Tracer


def _stand_ins(
    trace: Trace, dtypes: list[np.dtype], shapes: list[tuple[int, ...] | None]
) -> Iterator[tuple[Traced, Index]]:
    """With their strides. `trace.given` has an array's lengths, then its strides; or a scalar."""
    place = array = 0
    for dtype, shape in zip(dtypes, shapes, strict=True):
        if shape is None:
            scalar = terms.make("given", dtype, place)
            yield Traced((), dtype, lambda _, own=scalar: own), ()  # type: ignore[misc]
            place += 1
            continue
        lengths, strides = [], []
        for axis, length in enumerate(shape, start=place):
            lengths.append(1 if length == 1 else Size(trace, terms.make("given", INT, axis)))
            stride = terms.make("given", INT, axis + len(shape))
            strides.append({0: ZERO, 1: ONE}.get(trace.given[stride.detail], stride))
        yield stored(array, lengths, tuple(strides), dtype), tuple(strides)
        place, array = place + 2 * len(shape), array + 1


def translate(
    call: Callable[[Any, Iterator[Traced]], tuple[Any, Traced | None]],
    precision: str,
    dtypes: list[np.dtype],
    shapes: list[tuple[int, ...] | None],
    given: list[Any],
    build: Callable[[Program, Trace], Any],
) -> Recipe:
    """`call` takes a backend and the stand-ins, and gives the result and where that is to go.
    `build` makes a device's kernel, and may add guards of its own."""
    trace, arrays = Trace(given), sum(shape is not None for shape in shapes)
    tracer, stand_ins = Tracer(trace, precision, arrays), list(_stand_ins(trace, dtypes, shapes))
    result, out = call(tracer, (own for own, _ in stand_ins))
    stores, outputs = [], list[tuple[np.dtype, Index]]()
    if out is not None:
        result = tracer.xp.broadcast_to(as_traced(result, out.dtype), out.shape)
        stores, result = stores_of(trace, result, arrays - 1, stand_ins[-1][1]), []
    for x in [result] if isinstance(result, Traced) else result:
        shape, strides = tuple(map(term_of, x.shape)), [ONE]
        for length in reversed(shape):
            strides.insert(0, terms.apply("mul", strides[0], length))
        number = arrays + len(tracer.tables) + len(outputs)
        stores += stores_of(trace, x, number, tuple(strides[1:]))
        outputs.append((x.dtype, shape))
    program, form = Program(stores, precision), None if isinstance(result, Traced) else type(result)
    return Recipe(
        build(program, trace), trace.guards, program.reduced, tracer.tables, outputs, form
    )
