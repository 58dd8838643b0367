"""What a repair is given: the options, and one recording with its bad channels."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpubad._engine.outcome import Outcome
from gpubad._engine.recording import Recording
from gpubad._repair.apply.marks import Mark
from gpubad._repair.decide.earlier import Earlier
from gpubad._repair.decide.plan import RepairSettings
from gpubad._spatial.layout import Layout


@dataclass(frozen=True)
class Cleaning:
    """How recordings are to be repaired. An option that is None is on with `auto`'s result."""

    settings: RepairSettings = field(default_factory=RepairSettings)
    local: bool | None = None
    restore: bool | None = None
    learn: bool | None = None
    accept_unreliable: bool = False


class Case(NamedTuple):
    recording: Recording
    layout: Layout
    #: A result, a plan or a list.
    bads: Any
    marked: list[int]
    earlier: Earlier
    origin: Any = "auto"
    #: Of an MNE object that has the sensors' geometry.
    info: Any = None

    @property
    def result(self) -> Outcome | None:
        return self.bads if isinstance(self.bads, Outcome) else None

    @property
    def synthetic(self) -> set[int]:
        """The rows that an earlier repair has replaced whole."""
        return self.earlier.throughout(Mark.INTERPOLATED, self.total)

    @property
    def given_up(self) -> set[int]:
        """Those that it could not. They are tried again, as with positions that were lacking."""
        return self.earlier.throughout(Mark.UNREPAIRED, self.total)

    @property
    def total(self) -> int:
        return self.recording.source.shape[2]
