"""Reads a written FIF file's samples from where MNE says that they lie. Its own reader takes
several times as long to sort the channels apart."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend import backend_of
from gpubad._backend.host import turn
from gpubad._engine.stored import mapped_bytes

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
        if any(path.suffix == ".gz" or not tag or tag.type not in _DTYPES for path, tag in tags):
            return None
        lengths = np.concatenate([np.diff(parsed["bounds"]) for _, parsed in parts])
        scales = np.array([channel["range"] * channel["cal"] for channel in raw.info["chs"]], float)
        return cls(tags, np.r_[0, np.cumsum(lengths)], scales)

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        channels, edges = len(self.scales), self.edges
        out: np.ndarray = backend_of(None, "float64").empty((channels, stop - start))
        for number in np.flatnonzero((edges[:-1] < stop) & (edges[1:] > start)):
            (path, tag), origin = self.tags[number], edges[number]
            first, last = max(start, origin), min(stop, edges[number + 1])
            stored = mapped_bytes(path, tag.pos + _TAG_HEADER, tag.size).view(_DTYPES[tag.type])
            samples = stored.reshape(-1, channels)[first - origin : last - origin]
            turn(samples, self.scales, out[:, first - start : last - start])
        return out if np.array_equal(rows, range(channels)) else out[rows]
