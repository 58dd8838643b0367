"""The comparator network that every median kernel is generated from."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple


class Network(NamedTuple):
    """Steps ``(i, j, keep_min, keep_max)``, then the two wires whose mean is the median.

    A step puts the minimum on wire `i` and the maximum on wire `j`, where they are still needed.
    """

    steps: tuple[tuple[int, int, bool, bool], ...]
    low: int
    high: int


def _merge_exchange(size: int) -> Iterator[tuple[int, int]]:
    """Batcher's sorting network for any size (Knuth, algorithm 5.2.2M)."""
    top = 1 << max(0, (size - 1).bit_length() - 1)
    p = top
    while p > 0:
        q, r, d = top, 0, p
        while True:
            yield from ((i, i + d) for i in range(size - d) if i & p == r)
            if q == p:
                break
            q, r, d = q // 2, p, q - p
        p //= 2


@lru_cache(maxsize=32)
def median_network(size: int, lower: bool = False) -> Network:
    """A sorting network pruned to the operations that reach the middle wires."""
    low = (size - 1) // 2
    high = low if lower else size // 2
    needed = {low, high}
    steps = []
    for i, j in reversed(list(_merge_exchange(size))):
        if i in needed or j in needed:
            steps.append((i, j, i in needed, j in needed))
            needed |= {i, j}
    return Network(tuple(reversed(steps)), low, high)


def network_statements(network: Network, minimum: str, maximum: str) -> list[str]:
    """The network as assignments to ``v0, v1, ...``, valid in C and in Python."""
    statements = []
    for i, j, keep_min, keep_max in network.steps:
        smaller, larger = f"{minimum}(v{i}, v{j})", f"{maximum}(v{i}, v{j})"
        if keep_min and keep_max:
            statements += [f"t = {smaller}", f"v{j} = {larger}", f"v{i} = t"]
        else:
            statements.append(f"v{i} = {smaller}" if keep_min else f"v{j} = {larger}")
    return statements
