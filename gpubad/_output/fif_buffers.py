"""Reads a written FIF file's samples from where MNE says that they lie. Its own reader takes
several times as long to sort the channels apart."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend.host import Block, packed_errors
from gpubad._input.mapping import mapped_bytes

# By the type of a tag, whose data follow its header.
_DTYPES, _TAG_HEADER = {3: ">i4", 4: ">f4", 5: ">f8"}, 16


class Buffers(NamedTuple):
    #: Each buffer's file and tag, and the samples at which they begin and end.
    tags: list[tuple[Path, Any]]
    edges: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, raw: Any) -> "Buffers | None":
        """For a file that MNE has just opened, unless it is packed or has skips."""
        parts = [*zip(map(Path, raw.filenames), raw._raw_extras, strict=True)]
        tags = [(path, tag) for path, parsed in parts for tag in parsed["ent"]]
        is_packed = any(path.suffix == ".gz" for path, _ in parts)
        if is_packed or not all(tag and tag.type in _DTYPES for _, tag in tags):
            return None
        lengths = np.concatenate([np.diff(parsed["bounds"]) for _, parsed in parts])
        scales = np.array([channel["range"] * channel["cal"] for channel in raw.info["chs"]], float)
        return cls(tags, np.r_[0, np.cumsum(lengths)], scales)

    def _stored(self, start: int, stop: int) -> Iterator[tuple[slice, np.ndarray]]:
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

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        parts = [own[:, rows] * self.scales[rows] for _, own in self._stored(start, stop)]
        return np.ascontiguousarray(np.concatenate(parts).T)

    def errors(self, wanted: Block, start: int, precision: float) -> list[np.ndarray]:
        each = [
            packed_errors(wanted[:, part], stored, self.scales, precision)
            for part, stored in self._stored(start, start + wanted.shape[1])
        ]
        return list(np.max(each, axis=0))
