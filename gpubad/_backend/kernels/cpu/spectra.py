"""All that is taken from a window's samples, in one reading of them, with a window in each lane."""

from collections.abc import Iterable, Iterator
from functools import lru_cache, partial, reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np

from gpubad._backend import buffers, threads
from gpubad._backend.buffers import CACHE_LINE
from gpubad._backend.kernels.cpu import fourier
from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import aligned_zeros, kernel, lanes_of, rows_of
from gpubad._backend.kernels.cpu.memory import Memory

# A long sum is made of runs of this many terms, or it would lose digits.
_RUN = 256
# So many terms are taken at a time, or each would wait for the sum of the last.
_TERMS = 4
# Samples that are worth waking another thread for.
_WORTH_A_THREAD = 200_000


def _adding_to(total: Variable, code: Code, first: Any, stop: Value) -> Iterator[Any]:
    """A loop, and with the counters of a few turns the variable to add their terms to."""
    for start in code.loop(first, stop, _RUN):
        run = Variable(code.like(0, total.value))
        for turns in code.unrolled(start, code.apply("lesser", start + _RUN, stop), _TERMS):
            yield turns, run
        total.value += run.value


def _sum(values: Iterable[Value]) -> Value:
    """In two chains, which run side by side."""
    each = list(values)
    return reduce(add, [reduce(add, own) for own in (each[::2], each[1::2]) if own])


def _squares(values: Iterable[Value]) -> Value:
    return _sum(own * own for own in values)


class _Group:
    """The rows from `first` on. Past the last one, the spare lanes repeat it. Their samples come
    to lie `spacing` apart in `column`. With `windows`, each run of so many rows is handed over
    transposed."""

    def __init__(
        self, code: Code, x: Memory, starts: Memory, first: Value, count: Value, n: Value,
        column: Memory, spacing: int, windows: Value | None,
    ) -> None:  # fmt: skip
        self.code, self.x, self.starts, self.last, self.n = code, x, starts, count - 1, n
        self.column, self.spacing, self.zero = column, spacing, code.vector(0, column.dtype)
        self.rows = [code.apply("lesser", first + lane, self.last) for lane in range(code.lanes)]
        self.windows = windows
        self._ahead = Variable(first + code.lanes), Variable(code.number(0))

    def look_ahead(self, lines: int = 1) -> None:
        """Asks for a little more of the next rows, which then arrive while these are worked on."""
        code, (row, done), line = self.code, self._ahead, CACHE_LINE // self.x.dtype.itemsize
        start = self.starts[code.apply("lesser", row.value, self.last)] + done.value
        for own in range(lines):
            self.x.prefetch(start + own * line)
        goes_on = done.value + lines * line < self.n
        row.value = code.where(goes_on, row.value, row.value + 1)
        done.value = code.where(goes_on, done.value + lines * line, 0)

    def sample(self, i: Any) -> Value:
        return self.column.load(self.code.number(i) * self.spacing)

    def read(self, offset: Memory, scale: Memory) -> None:
        code = self.code
        for place in code.loop(0, self.n, code.lanes):
            start = code.apply("lesser", place, self.n - code.lanes)  # the last overlaps
            stored = (self.x.load(self.starts[row] + start) for row in self.rows)
            loaded = [
                (code.cast(own, offset.dtype) - offset[row]) * scale[row]
                for own, row in zip(stored, self.rows, strict=True)
            ]
            turned = code.transposed([code.cast(own, self.column.dtype) for own in loaded])
            for k, x in enumerate(turned):
                self.column.store((start + k) * self.spacing, x)

    def measure(self, fit: Memory) -> list[Value]:
        """Gives the top, the bottom, a level near the mean, the mean less that, and the rise."""
        code, first = self.code, self.sample(0)
        top, bottom = Variable(first), Variable(first)
        totals, losses = ([Variable(self.zero) for _ in range(2)] for _ in range(2))
        for turns in code.unrolled(0, self.n, 2 * _TERMS):
            each = [self.sample(i) for i in turns]
            for end, op in ((top, "greater"), (bottom, "lesser")):
                end.value = code.apply(op, reduce(partial(code.apply, op), each), end.value)
            # Less the first sample, sums keep their digits and a constant becomes exactly 0.
            each = [x - first for x in each]
            sums = _sum(each), _sum(x * fit[i] for x, i in zip(each, turns, strict=True))
            for total, lost, own in zip(totals, losses, sums, strict=True):  # Kahan's summation
                before, term = total.value, own + lost.value
                total.value = before + term
                lost.value = term - (total.value - before)
            self.look_ahead(2)
        level = first + totals[0].value / (count := code.cast(self.n, first.dtype))
        mean = (totals[0].value - (level - first) * count + losses[0].value) / count
        return [top.value, bottom.value, level, mean, totals[1].value]

    def describe(self, top: Value, bottom: Value, mean: Value, parts: Value, out: Memory) -> None:
        code, length = self.code, (self.n - 1) // parts
        is_finite = code.apply("abs", (top - bottom) + mean * 0) < np.inf
        previous = Variable(self.sample(0))
        whole = np.dtype(f"i{top.dtype.itemsize}")
        ties = [Variable(code.cast(previous.value == end, whole)) for end in (top, bottom)]
        for part in code.loop(0, parts):
            start, energy = part * length + 1, Variable(self.zero)
            stop = code.where(part + 1 < parts, start + length, self.n)
            for turns, run in _adding_to(energy, code, start, stop):
                each = [self.sample(i) for i in turns]
                for x in each:
                    for count, end in zip(ties, (top, bottom), strict=True):
                        count.value += code.cast(x == end, whole)
                run.value += _squares(b - a for a, b in pairwise([previous.value, *each]))
                previous.value = each[-1]
            steps = code.cast(stop - start, top.dtype)
            out.store((part + 4) * code.lanes, code.where(is_finite, energy.value / steps, 0))
        counts = (code.cast(own.value, top.dtype) for own in ties)
        for place, value in enumerate((top, bottom, *counts)):
            out.store(place * code.lanes, code.where(is_finite, value, 0))

    def detrend(
        self, level: Value, mean: Value, rise: Value, ramp: Memory, taper: Memory, step: int,
        trace: Memory,
    ) -> None:  # fmt: skip
        """Tapers what the line leaves, and keeps its mean over every `step` samples."""
        code, count = self.code, self.n // step

        def rest_at(i: Value) -> Value:
            rest = (self.sample(i) - level) - (mean + rise * ramp[i])
            self.column.store(i * self.spacing, rest * taper[i])
            if self.spacing > code.lanes:
                self.column.store(i * self.spacing + code.lanes, self.zero)
            return rest

        for point in code.loop(0, count):
            total = Variable(self.zero)
            for turns in code.unrolled(point * step, point * step + step, min(step, 16)):
                total.value += _sum(map(rest_at, turns))
            trace.store(point * code.lanes, total.value * (1 / step))
            self.look_ahead(4)
        for i in code.loop(count * step, self.n):
            rest_at(i)

    def hand_over(self, source: Memory, out: Memory, n: Value) -> None:
        """Each lane of `n` vectors to its own row."""
        if self.windows is None:
            self._hand_over_rows(source, out, n)
            return
        code, first, windows = self.code, self.rows[0], self.windows
        for run in code.loop(first // windows, self.rows[-1] // windows + 1):
            place = code.lane_numbers() + (first - run * windows)
            mask = (place >= 0) & (place < windows) & (code.lane_numbers() + first <= self.last)
            start = run * windows * (n - 1) + first
            for k in code.loop(0, n):
                out.prefetch(start + k * windows + code.lanes)
                out.store(start + k * windows, source.load(k * code.lanes), mask)

    def _hand_over_rows(self, source: Memory, out: Memory, n: Value) -> None:
        code = self.code
        for first, mask in code.vectors(0, n):
            each = code.transposed(
                [source.load((first + k) * code.lanes) for k in range(code.lanes)]
            )
            for row, vector in zip(self.rows, each, strict=True):
                out.prefetch((row + code.lanes) * n + first)
                out.store(row * n + first, vector, mask)


@kernel
def _spectra(
    code: Code, taper: Memory, x: Memory, starts: Memory, offset: Memory, scale: Memory,
    first: Value, count: Value, n: Value, windows: Value, parts: Value, width: Value,
    roots: Memory, places: Memory, untangling: Memory, fit: Memory, ramp: Memory, column: Memory,
    kept: Memory, shapes: Memory, spectrum: Memory, trace: Memory, beyond: Memory, trend: Memory,
    *, radices: tuple[int, ...], paired: bool, step: int, turned: bool,
) -> None:  # fmt: skip
    """If `paired`, two real samples make one complex value."""
    lanes, runs = code.lanes, windows if turned else None
    for first_row in code.loop(first, count, lanes):
        spacing = lanes * (1 if paired else 2)
        rows = _Group(code, x, starts, first_row, count, n, column, spacing, runs)
        rows.read(offset, scale)
        top, bottom, level, mean, rise = rows.measure(fit)
        rows.describe(top, bottom, mean, parts, kept)
        rows.hand_over(kept, shapes, parts + 4)
        kept.store(0, mean + level)
        kept.store(lanes, rise)
        rows.hand_over(kept, trend, code.number(2))
        rows.detrend(level, mean, rise, ramp, taper, step, kept)
        rows.hand_over(kept, trace, n // step)
        fourier.transform(code, column, roots, radices, partial(rows.look_ahead, 2))

        def coefficient(frequency: Value) -> fourier.Complex:
            a, b = (fourier.load(code, column, places[2 * frequency + k]) for k in range(2))
            if not paired:
                return a
            p, q = (untangling[2 * frequency + k] for k in range(2))
            re, im = fourier.times((a[0] - b[0], a[1] + b[1]), (p, q))
            return b[0] + re, im - b[1]

        low, last, power = width // 2, n // 2, Variable(rows.zero)
        for frequency in code.loop(0, low):
            fourier.store(code, kept, frequency, coefficient(frequency))
        # Two frequencies that are untangled from the same two rows keep their power between them.
        tangled = code.apply("greater", last + 1 - low, low) if paired else last + 1
        for turns, run in _adding_to(power, code, low, tangled):
            each = (fourier.load(code, column, places[2 * own]) for own in turns)
            run.value += _squares(part for own in each for part in own)
            rows.look_ahead(len(turns))
        for turns, run in _adding_to(power, code, tangled, last + 1) if paired else ():
            run.value += _squares(part for own in turns for part in coefficient(own))
            rows.look_ahead(len(turns))
        beyond.store(
            first_row, code.apply("sqrt", power.value), code.first_lanes(count - first_row)
        )
        rows.hand_over(kept, spectrum, width)


@lru_cache(maxsize=16)
def _tables(n: int, dtype: np.dtype) -> tuple[Any, ...]:
    """The plan; the two rows that each frequency is made of, and how; each sample's weight in
    the rise, and its place on the line."""
    size, frequencies = n if n % 2 else n // 2, np.arange(n // 2 + 1)
    plan, ramp = fourier.plan_for(size, dtype), np.linspace(-0.5, 0.5, n)
    places = plan.places[np.column_stack([frequencies, -frequencies]) % size]
    untangling = (1 - 1j * np.exp(-2j * np.pi * frequencies / n)) / 2
    fit = ramp / (ramp @ ramp)
    return plan, places, *(own.astype(dtype) for own in (untangling.view(float), fit, ramp))


def run(
    x: np.ndarray, offset: np.ndarray, scale: np.ndarray, parts: int, taper: np.ndarray, width: int,
    step: int, turned: bool,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    """For rows at least a vector long. If `turned`, the outcomes of adjacent rows are adjacent."""
    (x, starts), (*lead, n), dtype = rows_of(x), x.shape, taper.dtype
    (plan, *tables), lanes = _tables(n, dtype), lanes_of(dtype)
    floats = x.dtype if x.dtype.kind == "f" else float
    each = [np.broadcast_to(own[..., 0], lead).astype(floats, order="C") for own in (offset, scale)]

    def room_for(size: int) -> np.ndarray:
        if turned:
            return buffers.empty((*lead[:-1], size, lead[-1]), dtype).mT
        return buffers.empty((*lead, size), dtype)

    made = (*map(room_for, (parts + 4, width, n // step)), room_for(1)[..., 0], room_for(2))

    def transform(first: int, last: int) -> None:
        scratch = [aligned_zeros(2 * (n + lanes) * lanes, dtype) for _ in range(2)]
        _spectra(
            *(taper, x, starts, *each, first, last, n, lead[-1], parts, width, plan.roots),
            *(*tables, *scratch, *made),
            radices=plan.radices,
            paired=n % 2 == 0,
            step=step,
            turned=turned,
        )

    threads.deal(transform, len(starts), x.size / _WORTH_A_THREAD)
    return made
