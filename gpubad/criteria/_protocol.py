"""What a criterion is, what it is given, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from gpubad._backend import Array, Backend
from gpubad._numerics.shapes import Uncentred
from gpubad._numerics.windows import Windows

Shared = TypeVar("Shared")
#: A signal for `auto` on a CPU: the source's own samples, as an `Uncentred`.
UNCENTRED = "uncentred"


class CannotRun(Exception):
    """Raised by a criterion that cannot judge this data. The text goes into ``skipped``."""


@dataclass(frozen=True, eq=False)
class Finding:
    """A criterion's verdict. Arrays stay on the device and lead with (items, channels).

    Attributes
    ----------
    bad : array of bool
    score : array
        The measured quantity, for ``result.scores``.
    reason : str
        Words for the user. It may hold ``{score:.1f}`` and, with `group`, ``{others}``.
    badness : array, optional
        The score as a multiple of its threshold. Without it a bad channel gets 1.
    neutral : float or None
        The window score of channels that took no part, or None to keep theirs. Their score is 0.
    windows, window_scores, bad_windows : optional
        The windows used, a score for each, and which of them show the fault.
    group : array of int, optional
        The same number for channels that share one fault.
    excludes : bool
        Bad channels take no part in later criteria.
    must_drop : bool
        Repair drops these channels and never interpolates them.
    withdraws : bool
        `bad` marks channels to take off every earlier list, into ``result.over_cap``.
    details : dict
        Intermediate arrays for later criteria.
    """

    bad: Array
    score: Array
    reason: str = ""
    badness: Array | None = None
    neutral: float | None = 0.0
    windows: Windows | None = None
    window_scores: Array | None = None
    bad_windows: Array | None = None
    group: Array | None = None
    excludes: bool = False
    must_drop: bool = False
    withdraws: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)


class Context(Protocol):
    """The channels of one type, as a criterion sees them.

    Signals are named: "raw", "highpass" (1 Hz), "lowpass" (1 to 50 Hz) and "unchecked" (raw,
    with any NaN left in). They have each channel's offset removed and a typical size of 1.
    """

    xp: Any
    backend: Backend
    sfreq: float
    ch_type: str
    ch_names: Sequence[str]
    #: (items, channels, samples)
    shape: tuple[int, int, int]
    #: (channels, 3) on the host, NaN where unknown.
    positions: np.ndarray
    #: (n, 2) sample ranges that are continuous in time.
    spans: np.ndarray
    #: The spans are epochs, not runs between joins and bad segments.
    epoched: bool
    #: (items, channels): not excluded by an earlier criterion.
    usable: Array
    findings: Mapping[str, Finding]

    @property
    def tile(self) -> int:
        """Elements that one step may allocate at a time."""

    @property
    def block(self) -> int:
        """Elements that may be held at once."""

    def windows(self, seconds: float, overlap: float = 0.0) -> Windows:
        """Windows that cross no gap; raises `CannotRun` if none fits."""

    def map_channels(self, function: Callable[..., Any], *signals: str) -> Any:
        """Reduce whole rows: `function` maps (items, some channels, samples) tiles to an array
        or a tuple of arrays (items, some channels, ...)."""

    def map_windows(
        self,
        function: Callable[..., Any],
        windows: Windows,
        *signals: str,
        along: Sequence[Array] = (),
        total: bool = False,
    ) -> Any:
        """Reduce windows: `function` maps (items, channels, some windows, samples) tiles to an
        array or a tuple of arrays (items, channels, some windows).

        `along` are arrays (items, channels, windows), sliced to match and passed after the
        signals. With `total`, the outcomes of the tiles are summed instead of joined.
        """

    def in_place(self, windows: Windows) -> Uncentred | None:
        """All these windows at once, if they fit and the host's memory has them as they are."""

    def shared(self, function: Callable[..., Shared], *args: Any) -> Shared:
        """``function(context, *args)``, computed once for all criteria."""

    def to_si(self, amplitude: Array, *, check: bool = True) -> Array:
        """An amplitude in volts or tesla. With `check`, implausible units earn a warning."""

    def random_state(self) -> np.random.RandomState:
        """A generator that starts from the user's seed."""

    def doubt(self, where: Array, why: str) -> None:
        """Mark the result as unreliable for items (items,) where `where` is true."""

    def skip(self, name: str, why: str, where: Array | None = None) -> None:
        """Record that a criterion could not do all its work, for items where `where` is true."""

    def leave_out(self, windows: Windows, where: Array) -> None:
        """Report the windows where `where` (items, windows) is true as bad segments."""


@runtime_checkable
class Criterion(Protocol):
    """Any object with a `name` and an `evaluate` method."""

    @property
    def name(self) -> str: ...

    def evaluate(self, context: Context) -> Finding: ...
