"""Where the analysis windows lie."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows of `length` samples that begin at the ascending sample indices `starts`."""

    starts: np.ndarray
    length: int

    def __len__(self) -> int:
        return len(self.starts)

    @classmethod
    def consecutive(cls, count: int, length: int) -> "Windows":
        return cls(np.arange(max(count, 0)) * length, length)

    @classmethod
    def within(cls, spans: np.ndarray, length: int, step: int, *, cover: bool = False) -> "Windows":
        """Windows that cross no span's border; `cover` adds one that ends with each span."""
        spans = spans[spans[:, 1] - spans[:, 0] >= length]
        counts = (spans[:, 1] - spans[:, 0] - length) // step + 1
        position = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        starts = np.repeat(spans[:, 0], counts) + position * step
        return cls(np.union1d(starts, spans[:, 1] - length) if cover else starts, length)
