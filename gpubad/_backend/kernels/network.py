"""The comparator network that every fused median and sort is generated from."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

#: Past this many values, a fused comparator network would spill most of its registers.
TALLEST_STACK = 128

Step = tuple[int, int, bool, bool]


class Network(NamedTuple):
    """Steps ``(i, j, keep_min, keep_max)``, then the two wires whose mean is the median.

    A step puts the minimum on wire `i` and the maximum on wire `j`, where they are still needed.
    """

    steps: tuple[Step, ...]
    low: int
    high: int


def sorting_network(size: int) -> Iterator[tuple[int, int]]:
    """Parberry's pairwise network, for any size. It is as long as Batcher's, but a tenth less of it
    is left for a median of 50."""
    gaps = [1 << power for power in range((size - 1).bit_length())]
    # Pairs are sorted, and then pairs of pairs; what that leaves is merged from coarse to fine.
    for gap in gaps:
        yield from ((i, i + gap) for i in range(size - gap) if not i & gap)
    for depth, gap in enumerate(reversed(gaps[:-1]), start=1):
        for reach in (gap * (2**power - 1) for power in range(depth, 0, -1)):
            yield from ((i, i + reach) for i in range(size - reach) if i & gap)


@lru_cache(maxsize=32)
def median_network(size: int, lower: bool = False) -> Network:
    """A sorting network pruned to the operations that reach the middle wires."""
    low = (size - 1) // 2
    high = low if lower else size // 2
    needed = {low, high}
    steps = []
    for i, j in reversed(list(sorting_network(size))):
        if i in needed or j in needed:
            steps.append((i, j, i in needed, j in needed))
            needed |= {i, j}
    return Network(_depth_first(steps[::-1]), low, high)


def _depth_first(steps: list[Step]) -> tuple[Step, ...]:
    """Each step as soon after those that it needs as can be, so that few values leave the
    registers. Layer by layer, a median of 50 takes twice as long."""
    latest: dict[int, int] = {}
    needs: list[list[int]] = []
    for number, (i, j, _, _) in enumerate(steps):
        needs.append([latest[wire] for wire in (i, j) if wire in latest])
        latest[i] = latest[j] = number
    done: dict[int, Step] = {}

    def visit(number: int) -> None:
        if number not in done:
            for earlier in needs[number]:
                visit(earlier)
            done[number] = steps[number]

    for number in reversed(range(len(steps))):
        visit(number)
    return tuple(done.values())
