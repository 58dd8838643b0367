"""A FIF file's samples, mapped from where MNE says that they lie. Its own reader takes several
times as long to sort the channels apart, and on one thread."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._backend.host import Block, packed_errors
from gpubad._backend.stored import Stored, values_of
from gpubad._input.mapping import at_rows, in_runs, mapped_bytes

# By the type of a tag, whose data follow its header.
_DTYPES = {2: ">i2", 3: ">i4", 4: ">f4", 5: ">f8", 16: ">i2"}
_TAG_HEADER = 16


@dataclass(frozen=True, eq=False)
class FifSource:
    #: Each buffer's file and tag, and the samples at which they begin and end.
    tags: list[tuple[Path, Any]]
    edges: np.ndarray
    scales: np.ndarray
    sequential = True
    array = None

    @classmethod
    def of(cls, raw: Any) -> "FifSource | None":
        """For a file that MNE has just opened, if it is a FIF, unpacked and without skips."""
        if type(raw).__name__ != "Raw" or raw.preload:
            return None
        parts = [*zip(map(Path, raw.filenames), raw._raw_extras, strict=True)]
        tags = [(path, tag) for path, parsed in parts for tag in parsed["ent"]]
        is_packed = any(path.suffix == ".gz" for path, _ in parts)
        if is_packed or not all(tag and tag.type in _DTYPES for _, tag in tags):
            return None
        lengths = np.concatenate([np.diff(parsed["bounds"]) for _, parsed in parts])
        scales = np.array([channel["range"] * channel["cal"] for channel in raw.info["chs"]], float)
        return cls(tags, np.r_[0, np.cumsum(lengths)], scales)

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, len(self.scales), int(self.edges[-1])

    def _buffers(self, start: int, stop: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Each buffer's part of that range, and its (samples, channels)."""
        edges = self.edges
        numbers = np.flatnonzero((edges[:-1] < stop) & (edges[1:] > start)).tolist()
        for path, group in groupby(numbers, lambda number: self.tags[number][0]):
            tags = {number: self.tags[number][1] for number in group}
            low = min(tag.pos for tag in tags.values())
            high = max(tag.pos + tag.size for tag in tags.values())
            content = mapped_bytes(path, low + _TAG_HEADER, high - low)
            for number, tag in tags.items():
                origin = edges[number]
                first, last = max(start, origin), min(stop, edges[number + 1])
                stored = content[tag.pos - low :][: tag.size].view(_DTYPES[tag.type])
                samples = stored.reshape(-1, len(self.scales))[first - origin : last - origin]
                yield slice(first - start, last - start), samples

    def stores(self, rows: np.ndarray) -> bool:
        return True

    def stored(self, rows: np.ndarray, start: int, stop: int) -> Iterator[Stored]:
        parts = [at_rows(samples, rows) for _, samples in self._buffers(start, stop)]
        numbers = np.concatenate(parts, dtype=np.result_type(*parts).newbyteorder("="))
        yield from in_runs(numbers, np.arange(len(rows)), self.scales[rows, None])

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        return values_of(self.stored(rows, start, stop), len(rows), stop - start)[None]

    def errors(self, wanted: Block, start: int, precision: float) -> list[np.ndarray]:
        each = [
            packed_errors(wanted[:, part], stored, self.scales, precision)
            for part, stored in self._buffers(start, start + wanted.shape[1])
        ]
        return list(np.max(each, axis=0))
