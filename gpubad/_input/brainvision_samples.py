"""The samples of a binary BrainVision file, mapped instead of read."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._backend.stored import Stored, values_of
from gpubad._input.mapping import in_runs, mapped_bytes

_DTYPES = {"short": "<i2", "int": "<i4", "single": "<f4"}


@dataclass(frozen=True, eq=False)
class MultiplexedSource:
    path: Path
    dtype: np.dtype
    #: (channels, 1)
    steps: np.ndarray
    shape: tuple[int, int, int]
    sequential = True
    array = None

    @classmethod
    def of(cls, raw: Any) -> "MultiplexedSource | None":
        """For a file that MNE has just opened, if it is of this kind."""
        if type(raw).__name__ != "RawBrainVision" or raw.preload:
            return None
        parsed, channels = raw._raw_extras[0], raw.info["chs"]
        dtype = _DTYPES.get(str(parsed["fmt"]))
        if dtype is None or parsed["order"] != "F" or parsed["orig_nchan"] != len(channels):
            return None
        steps = np.array([[own["range"] * own["cal"]] for own in channels], float)
        return cls(
            Path(raw.filenames[0]), np.dtype(dtype), steps, (1, len(steps), int(raw.n_times))
        )

    def stores(self, rows: np.ndarray) -> bool:
        return True

    def stored(self, rows: np.ndarray, start: int, stop: int) -> Iterator[Stored]:
        size, steps = self.shape[1] * self.dtype.itemsize, self.steps[rows]
        numbers = mapped_bytes(self.path, start * size, (stop - start) * size).view(self.dtype)
        yield from in_runs(numbers.reshape(stop - start, -1), rows, steps)

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        return values_of(self.stored(rows, start, stop), len(rows), stop - start)[None]
