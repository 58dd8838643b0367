"""Walks over rows in squares of vectors, for kernels that bring them into a file's order."""

from collections.abc import Iterator

from gpubad._backend.kernels.cpu.code import Code, Value
from gpubad._backend.kernels.cpu.memory import Memory

# So many rows and samples are done before any others, so that their cache lines are used up.
_ROWS, _SAMPLES = 16, 128
#: Samples. A processor does not foresee so many rows by itself, and takes twice as long.
AHEAD = 32


def squares(
    code: Code, x: Memory, stride: Value, rows: Value, samples: Value
) -> Iterator[tuple[Value, Value, list[Value]]]:
    """Each one's first row and sample, and a vector of rows for each of its samples. The last ones
    overlap those before them, so neither side of `x` may be shorter than a vector."""

    def starts(first: Value, side: int, total: Value) -> Iterator[Value]:
        for start in code.loop(first, code.apply("lesser", first + side, total), code.lanes):
            yield code.apply("lesser", start, total - code.lanes)

    for left in code.loop(0, samples, _SAMPLES):
        for top in code.loop(0, rows, _ROWS):
            for sample in starts(left, _SAMPLES, samples):
                for row in starts(top, _ROWS, rows):
                    places = [(row + k) * stride + sample for k in range(code.lanes)]
                    for place in places:
                        x.prefetch(place + AHEAD)
                    yield row, sample, code.transposed([x.load(place) for place in places])
