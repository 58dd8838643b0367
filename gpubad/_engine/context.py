"""The engine's side of the criterion protocol: block scheduling and shared intermediates."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gpubad._backend import Array, Backend
from gpubad._common.checks import check_choice
from gpubad._common.spans import merge_spans, pieces
from gpubad._engine.budget import Budget
from gpubad._engine.joining import Joined
from gpubad._engine.progress import Progress
from gpubad._engine.recording import Recording
from gpubad._engine.samples import Samples
from gpubad._engine.signals import Filtered, Scrubbed, Signal
from gpubad._numerics.fir import mne_highpass, prep_lowpass
from gpubad._numerics.shapes import Uncentred, as_it_is
from gpubad._numerics.windows import Windows
from gpubad.criteria._auto import KEPT
from gpubad.criteria._protocol import UNCENTRED, CannotRun, Finding, Shared


class GroupContext:
    """The channels `rows`, all of one type, over the sample ranges `kept`.

    See `gpubad.criteria.Context` for what each method does.
    """

    def __init__(
        self,
        recording: Recording,
        rows: np.ndarray,
        kept: np.ndarray,
        budget: Budget,
        seed: int | np.random.RandomState = 0,
        progress: Progress | None = None,
    ) -> None:
        self.backend, self.xp = budget.be, budget.be.xp
        self.rows, self.budget, self.seed = rows, budget, seed
        self.sfreq = recording.sfreq
        self.ch_type = recording.ch_types[rows[0]]
        self.ch_names: Sequence[str] = [recording.ch_names[row] for row in rows]
        self.positions = recording.positions[rows]
        self.samples = Samples(budget, recording.source, rows, kept)
        self.shape = self.samples.shape
        stops = np.cumsum(kept[:, 1] - kept[:, 0])
        self.spans = np.column_stack([np.r_[0, stops[:-1]], stops])
        self.epoched = recording.epoch_length is not None
        #: Ranges of the source that were cut out beforehand.
        self.removed = kept[:0]
        self.usable = self.backend.full(self.shape[:2], True)
        self.findings: Mapping[str, Finding] = {}
        #: Who was usable when each finding was made.
        self.took_part: dict[str, Array] = {}
        #: The findings that criteria of `auto` made.
        self.by_auto: set[str] = set()
        self.skips: list[tuple[str, str, Array | None]] = []
        self.doubts: list[tuple[Array, str]] = []
        self.segments: list[tuple[Windows, Array]] = []
        self.checks_units = False
        self._unit, self._unit_known = recording.unit, recording.unit_known
        self._progress = progress or Progress()
        self._fetched: dict[int, np.ndarray] = {}
        self._shared: dict[Any, Any] = {}
        self._prefiltered, self._sequential = recording.prefiltered, recording.source.sequential
        self._signals = self._build_signals(self.samples)

    def _build_signals(self, samples: Samples) -> dict[str, Signal]:
        zero = samples.zero
        raw = Scrubbed(samples)
        highpass: Signal = (
            Scrubbed(samples, -zero)
            if self._prefiltered
            else Filtered(raw, mne_highpass(self.sfreq), self.spans, zero)
        )
        lowpass = highpass
        if self.sfreq > 100:
            fir = prep_lowpass(self.sfreq)
            lowpass = Filtered(highpass, fir, self.spans, self.xp.zeros_like(zero))
        return {"unchecked": samples, "raw": raw, "highpass": highpass, "lowpass": lowpass}

    @property
    def tile(self) -> int:
        return self.budget.tile

    @property
    def block(self) -> int:
        return self.budget.block

    def windows(self, seconds: float, overlap: float = 0.0) -> Windows:
        length = max(2, int(seconds * self.sfreq))
        windows = Windows.within(self.spans, length, max(1, round(length * (1 - overlap))))
        if not windows:
            raise CannotRun(f"needs at least {seconds:g} s of continuous data")
        return windows

    def _fits(self) -> bool:
        return math.prod(self.shape) <= self.budget.block

    def _read(self, names: Sequence[str], rows: slice, samples: slice) -> list[Array]:
        for name in names:
            check_choice("signal", name, self._signals)
        signals = [self._signals[name] for name in names]
        deepest_first = sorted(signals, key=lambda signal: -signal.depth)
        if self._fits():
            for signal in deepest_first:
                signal.read(slice(0, self.shape[1]), slice(0, self.shape[2]))
        else:
            self.forget_blocks()
        blocks = {id(signal): signal.read(rows, samples) for signal in deepest_first}
        return [blocks[id(signal)] for signal in signals]

    def map_channels(self, function: Callable[..., Any], *signals: str) -> Any:
        items, channels, total = self.shape
        if not self._fits():
            self.samples.prepare_for_rows(self._progress.advance)
        elif self._sweeps(signals):
            return self._sweep(function, signals)

        joined = Joined(self.backend, 1, channels)

        def of_block(rows: slice) -> None:
            blocks = self._read(signals, rows, slice(0, total))

            def apply(some: slice) -> None:
                joined.put(rows.start + some.start, function(*(x[:, some, :] for x in blocks)))

            tiles = pieces(0, rows.stop - rows.start, self.budget.tile // (items * total))
            for some, _ in zip(tiles, self.backend.map(apply, tiles), strict=True):
                self._progress.advance((rows.start + some.stop) / channels)

        for rows in pieces(0, channels, self.budget.block // (items * total)):
            of_block(rows)
        return joined.whole

    def _sweeps(self, names: Sequence[str]) -> bool:
        """On a CPU, for the first pass over samples in memory that do not fit the cache."""
        large = self.backend.on_host and math.prod(self.shape) > self.budget.tile
        fresh = not any(own.is_held for own in self._signals.values())
        kept = all(isinstance(self._signals.get(name), Filtered) for name in names)
        return large and fresh and not self._sequential and (kept or names == ("unchecked",))

    def _sweep(self, function: Callable[..., Any], names: Sequence[str]) -> Any:
        """Takes a few channels through every filter and `function` while they are in the cache.
        Only the filtered signals that were asked for are ever whole in memory."""
        items, channels, total = self.shape
        kept = {self._signals[name]: name for name in names if name != "unchecked"}
        rooms = {name: self.backend.empty(self.shape) for name in kept.values()}

        joined = Joined(self.backend, 1, channels)

        def apply(rows: slice) -> None:
            own: dict[str, Any] = self._build_signals(copy.copy(self.samples))
            for name, room in rooms.items():
                own[name].room = room
            blocks = (own[name].read(rows, slice(0, total)) for name in names)
            joined.put(rows.start, function(*blocks))

        tiles = pieces(0, channels, self.budget.tile // (2 * items * total))
        for rows, _ in zip(tiles, self.backend.map(apply, tiles), strict=True):
            self._progress.advance(rows.stop / channels)
        for name, room in rooms.items():
            self._signals[name].hold(room)
        return joined.whole

    def map_windows(
        self,
        function: Callable[..., Any],
        windows: Windows,
        *signals: str,
        along: Sequence[Array] = (),
        total: bool = False,
    ) -> Any:
        be = self.backend
        items, channels, _ = self.shape
        starts, length = windows.starts, windows.length
        # A function may form a channel-by-channel matrix for each window.
        per_tile = self.budget.tile // (items * channels * max(length, channels))

        # Without a filter no block is needed, and a tile is used while it is still in the cache.
        uncentred = signals == (UNCENTRED,)
        signals = ("unchecked",) if uncentred else signals
        apart = signals == ("unchecked",) and self.samples.loads_apart
        joined = Joined(be, 2, len(windows))

        def outcomes(part: slice) -> Iterator[Any]:
            origin = int(starts[part.start])
            samples = slice(origin, int(starts[part.stop - 1]) + length)
            blocks = [] if apart else self._read(signals, slice(0, channels), samples)

            def apply(some: slice) -> Any:
                if apart and uncentred and (own := self.samples.in_place(starts[some], length)):
                    return function(own)
                cut = [_cut(be, x, starts[some] - origin, length) for x in blocks]
                if apart:
                    cut = [_cut(be, *self.samples.load_windows(starts[some], length), length)]
                if uncentred:
                    return function(as_it_is(be, *cut))
                return function(*cut, *(values[..., some] for values in along))

            tiles = pieces(part.start, part.stop, per_tile)
            work = apply if total else lambda some: joined.put(some.start, apply(some))
            for some, outcome in zip(tiles, be.map(work, tiles), strict=True):
                self._progress.advance(int(starts[some.stop - 1] + length) / self.shape[2])
                yield outcome

        at_once = apart or self._fits()
        reach = self.shape[2] if at_once else self.budget.block // (items * channels)
        if not at_once and 4 * len(windows) * length < self.shape[2]:
            reach = length  # sparse windows: do not read the gaps
        each = (outcome for part in _runs(starts, reach - length) for outcome in outcomes(part))
        if total:
            return _sum(each)
        for _ in each:
            pass
        return joined.whole

    def in_place(self, windows: Windows) -> Uncentred | None:
        items, channels, total = self.shape
        if items * channels * len(windows) * windows.length > self.block:
            return None
        if (whole := self.samples.in_place(windows.starts, windows.length)) is not None:
            self._progress.advance(int(windows.starts[-1] + windows.length) / total)
        return whole

    def shared(self, function: Callable[..., Shared], *args: Any) -> Shared:
        key = (function, *args)
        if key not in self._shared:
            self._shared[key] = function(self, *args)
        outcome: Shared = self._shared[key]
        return outcome

    def to_si(self, amplitude: Array, *, check: bool = True) -> Array:
        self.checks_units |= check or self._unit_known
        size = self.xp.reshape(self.samples.size, (-1, *[1] * (amplitude.ndim - 1)))
        return amplitude * (size * self._unit)

    def random_state(self) -> np.random.RandomState:
        own = isinstance(self.seed, np.random.RandomState)
        return self.seed if own else np.random.RandomState(self.seed)  # type: ignore[return-value, arg-type]

    def doubt(self, where: Array, why: str) -> None:
        self.doubts.append((where, why))

    def skip(self, name: str, why: str, where: Array | None = None) -> None:
        self.skips.append((name, why, where))

    def leave_out(self, windows: Windows, where: Array) -> None:
        self.segments.append((windows, where))

    def first_item(self, values: Array) -> np.ndarray:
        """On the host. A single recording is a batch of one."""
        fetched = self._fetched.get(id(values))
        return self.backend.to_host(values[0, ...]) if fetched is None else fetched

    def fetch_findings(self) -> None:
        """Bring everything that a result is made from to the host, in one transfer."""
        parts = ("bad", "score", "badness", "window_scores", "bad_windows", "group")
        wanted = [
            *(getattr(finding, part) for finding in self.findings.values() for part in parts),
            *(finding.details.get(KEPT) for finding in self.findings.values()),
            *(*self.took_part.values(), self.usable),
            *(where for _, _, where in self.skips),
            *(where for where, _ in self.doubts),
            *(where for _, where in self.segments),
            *(self.samples.measured, self.samples.size),
        ]
        distinct = {id(values): values[0, ...] for values in wanted if values is not None}
        self._fetched = dict(
            zip(distinct, self.backend.to_host_together([*distinct.values()]), strict=True)
        )

    def window_spans(self, windows: Windows, chosen: np.ndarray) -> np.ndarray:
        """The `chosen` windows as merged ranges of the source's samples."""
        starts = windows.starts[chosen]
        first, last = (self.samples.original_samples(starts + k) for k in (0, windows.length - 1))
        return merge_spans(np.column_stack([first, last + 1]))

    def bad_segments(self) -> np.ndarray:
        """All ranges of the source that were left out, for the first item."""
        found = [self.window_spans(w, self.first_item(where)) for w, where in self.segments]
        return merge_spans(np.concatenate([self.removed, *found]))

    def forget_blocks(self) -> None:
        for signal in self._signals.values():
            signal.forget()

    def close(self) -> None:
        self.forget_blocks()
        self._shared.clear()
        self.samples.close()


def _runs(starts: np.ndarray, reach: int) -> Iterator[slice]:
    """Consecutive windows that begin within `reach` samples of the first."""
    first = 0
    while first < len(starts):
        last = max(first + 1, int(np.searchsorted(starts, starts[first] + reach, side="right")))
        yield slice(first, last)
        first = last


def _cut(be: Backend, x: Array, starts: np.ndarray, length: int) -> Array:
    x = x[..., int(starts[0]) : int(starts[-1]) + length]
    steps = np.diff(starts)
    if np.all(steps == steps[:1]):
        return be.frames(x, length, int(steps[0]) if len(steps) else length)
    return be.frames_at(x, starts - starts[0], length)


def _sum(outcomes: Iterator[Any]) -> Any:
    total = next(outcomes)
    for outcome in outcomes:
        if isinstance(outcome, tuple):
            total = tuple(a + b for a, b in zip(total, outcome, strict=True))
        else:
            total = total + outcome
    return total
