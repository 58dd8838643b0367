"""The places of each row's few smallest values on a CPU, with a row in each lane."""

import numpy as np

from gpubad._backend import threads
from gpubad._backend.kernels.cpu.code import NARROW, Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import kernel
from gpubad._backend.kernels.cpu.memory import Memory

# Comparisons that are worth waking another thread for.
_WORTH_A_THREAD = 1_000_000


@kernel
def _smallest(
    code: Code, x: Memory, out: Memory, n: Value, first: Value, last: Value, *, k: int
) -> None:
    for start in code.loop(first, last, code.lanes):
        rows = code.apply("lesser", code.lane_numbers() + start, last - 1)  # spare lanes repeat it
        starts = [code.apply("lesser", start + lane, last - 1) * n for lane in range(code.lanes)]
        best = [Variable(code.vector(np.inf, x.dtype)) for _ in range(k)]
        places = [Variable(code.vector(0, NARROW)) for _ in range(k)]
        for column in code.loop(0, n):
            # Infinity must get a place too.
            value = x.load_apart(own + column for own in starts)
            value = code.apply("lesser", value, np.finfo(x.dtype).max)
            beats = [value < own.value for own in best]
            for kept, new in ((best, value), (places, code.cast(column, NARROW))):
                for rank in reversed(range(k)):
                    moved = code.where(beats[rank - 1], kept[rank - 1].value, new) if rank else new
                    kept[rank].value = code.where(beats[rank], moved, kept[rank].value)
        for rank, own in enumerate(places):
            out.store(rows * k + rank, own.value)


def run(x: np.ndarray, k: int) -> np.ndarray:
    x, out, n = np.ascontiguousarray(x), np.empty((*x.shape[:-1], k), np.int64), x.shape[-1]
    threads.share(
        lambda *rows: _smallest(x, out, n, *rows, k=k), x.size // n, x.size * k / _WORTH_A_THREAD
    )
    return out
