"""The core of a matrix product: six rows by a panel of two vectors, which fill the registers."""

from collections.abc import Sequence

from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.memory import Memory

ROWS, VECTORS = 6, 2
#: Multiplications that are worth waking another thread for.
WORTH_A_THREAD = 5_000_000


def rows_from(code: Code, top: Value, stop: Value) -> list[Value]:
    """Past the last one, the spare rows repeat it."""
    return [code.apply("lesser", top + own, stop - 1) for own in range(ROWS)]


def products(
    code: Code, factors: Memory, starts: Sequence[Value], step: int, packed: Memory, panel: Value,
    length: Value,
) -> list[list[Variable]]:  # fmt: skip
    """By row and vector. The `length` factors of each row lie `step` apart, and the vectors of the
    panel one after another."""
    sums = [[Variable(code.vector(0, packed.dtype)) for _ in range(VECTORS)] for _ in starts]
    for k in code.loop(0, length):
        values = [packed.load(panel + (k * VECTORS + own) * code.lanes) for own in range(VECTORS)]
        for start, totals in zip(starts, sums, strict=True):
            for total, value in zip(totals, values, strict=True):
                total.value += factors[start + k * step] * value
    return sums
