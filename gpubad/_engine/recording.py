"""The one form in which the engine takes its input."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from gpubad._backend import Array
from gpubad._backend.stored import Stored
from gpubad._spatial.layout import Layout

# Two reasons for leaving out a channel that does carry brain signal.
REFERENCE = "the recording reference"
NOT_PICKED = "not picked"
#: How a note begins that keeps a recording from being "ok".
CUT_SHORT = "The file is cut short"


class Source(Protocol):
    """Samples that can be read in blocks, in their own library and dtype."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """(items, channels, samples)"""

    @property
    def sequential(self) -> bool:
        """Reading a few channels costs as much as reading all, and one thread must do it."""

    @property
    def array(self) -> Array | None:
        """The array behind it, if there is one; it decides the default backend."""

    def read(self, rows: np.ndarray, start: int, stop: int) -> Array:
        """(items, rows, stop - start); possibly a view, which must not be changed."""


@runtime_checkable
class MappedSource(Protocol):
    """A source that can also give its file's own numbers, to any number of threads at once.

    What it reads is a new array.
    """

    def stores(self, rows: np.ndarray) -> bool:
        """Whether the samples of these rows are those numbers, merely scaled."""

    def stored(self, rows: np.ndarray, start: int, stop: int) -> Iterator[Stored]: ...


def _no_spans() -> np.ndarray:
    return np.empty((0, 2), np.int64)


@dataclass
class Recording:
    source: Source
    sfreq: float
    ch_names: list[str]
    ch_types: list[str]
    #: (channels, 3) in metres, NaN where unknown.
    positions: np.ndarray
    #: SI units per data unit.
    unit: float = 1.0
    #: The user or the file stated the unit; otherwise SI is only assumed.
    unit_known: bool = False
    #: It came with the coils and orientations that mapping an MEG field needs.
    sensor_geometry: bool = False
    manual: list[int] = field(default_factory=list)
    #: Those of them that only the recording's own list names.
    bad_in_file: list[int] = field(default_factory=list)
    #: What a header or a sidecar names as the reference.
    stated_reference: str | None = None
    #: One recording, whose samples can be looked at without waiting for a device.
    on_host: bool = False
    #: Rows that are not judged, and why.
    left_out: dict[int, str] = field(default_factory=dict)
    #: Sample ranges annotated as bad.
    annotated: np.ndarray = field(default_factory=_no_spans)
    #: Samples at which one run ends and another begins.
    joins: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    #: Those of them at which a file says that it paused. No method filters across these.
    pauses: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    epoch_length: int | None = None
    #: Already high-passed, so the engine must not do it again.
    prefiltered: bool = False
    notes: list[str] = field(default_factory=list)
    name: str | None = None
    #: The MNE object behind the source, if there is one.
    inst: Any = None
    #: For a clean copy: the source's `Timeline`, the units that it states by row, and
    #: sentences on what it holds that was not read.
    timeline: Any = None
    stated_units: dict[int, str] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)

    def cuts(self) -> np.ndarray:
        """The samples at which time does not go on: between epochs, or else the joins."""
        if self.epoch_length is None:
            return self.joins
        return np.arange(0, self.source.shape[2], self.epoch_length)

    def layout(self) -> Layout:
        return layout_of(self.ch_names, self.ch_types, self.positions, self.left_out)

    def groups(self) -> dict[str, np.ndarray]:
        """The rows to judge, by channel type and, where a file has several, by head."""
        absent = {*self.manual, *self.left_out}
        rows: dict[str, list[int]] = {}
        for row, ch_type in enumerate(self.layout().kinds.tolist()):
            if row not in absent:
                rows.setdefault(ch_type, []).append(row)
        return {ch_type: np.array(found) for ch_type, found in rows.items()}


def layout_of(
    names: list[str], types: list[str], positions: np.ndarray | None, left_out: dict[int, str]
) -> Layout:
    known = np.full((len(names), 3), np.nan) if positions is None else positions
    return Layout(
        names, np.array(types), known, [row for row, why in left_out.items() if why != REFERENCE]
    )
