"""Turns a memory budget into block and tile sizes."""

from typing import Any

from gpubad._backend import Backend
from gpubad._common.checks import parse_bytes

# Up to four signals hold a block each; the other half is for the tiles in flight.
_COPIES = 8
_SMALLEST_BLOCK = 1 << 14


class Budget:
    """A block is what is held at once; a tile is what one step works on."""

    def __init__(self, be: Backend, max_memory: Any = None) -> None:
        allowed = (
            be.free_memory() // 2 if max_memory is None else parse_bytes("max_memory", max_memory)
        )
        self.be = be
        self.block = max(_SMALLEST_BLOCK, allowed // (_COPIES * be.host_dtype.itemsize))
        #: Elements that are set aside beside the blocks.
        self.reserved = 0

    def reserve(self, elements: int) -> bool:
        """Set aside up to half of the budget for a recording that no block holds."""
        if self.reserved or not self.block < elements <= _COPIES * self.block // 2:
            return False
        self.reserved, self.block = elements, self.block - elements // _COPIES
        return True

    def release(self) -> None:
        self.reserved, self.block = 0, self.block + self.reserved // _COPIES

    @property
    def tile(self) -> int:
        return min(self.be.tile_elements, max(_SMALLEST_BLOCK, self.block // 8))

    def shrink(self, in_use: int) -> bool:
        """Halve the block after running out of memory; False once it cannot get smaller."""
        self.reserved = 0
        if self.block <= _SMALLEST_BLOCK:
            return False
        self.block = max(_SMALLEST_BLOCK, min(self.block, in_use) // 2)
        return True
