"""All that is taken from a window's samples, in one reading of them, with a window in each lane."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from gpubad._backend import buffers
from gpubad._backend.buffers import CACHE_LINE
from gpubad._backend.kernels.cpu import fourier
from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import aligned_zeros, kernel, lanes_of, rows_of
from gpubad._backend.kernels.cpu.memory import Memory

# A long sum is made of runs of this many terms, or it would lose digits.
_RUN = 256


def _adding_to(total: Variable, code: Code, first: Any, stop: Value) -> Iterator[Any]:
    """A loop, and with its counter the variable to add each term to."""
    for start in code.loop(first, stop, _RUN):
        run = Variable(code.like(0, total.value))
        for i in code.loop(start, code.apply("lesser", start + _RUN, stop)):
            yield i, run
        total.value += run.value


class _Group:
    """The rows from `first` on. Past the last one, the spare lanes repeat it. Their samples come
    to lie `spacing` apart in `column`."""

    def __init__(
        self, code: Code, x: Memory, starts: Memory, first: Value, count: Value, n: Value,
        column: Memory, spacing: int,
    ) -> None:  # fmt: skip
        self.code, self.x, self.starts, self.last, self.n = code, x, starts, count - 1, n
        self.column, self.spacing, self.zero = column, spacing, code.vector(0, column.dtype)
        self.rows = [code.apply("lesser", first + lane, self.last) for lane in range(code.lanes)]
        self.each = code.apply("lesser", code.lane_numbers() + first, self.last)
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

    def read(self, offset: Memory, scale: Memory, fit: Memory) -> list[Value]:
        """Gives the top, the bottom, a level near the mean, the mean less that, and the rise."""
        code, n, dtype = self.code, self.n, self.column.dtype

        def centred(x: Value, level: Value, factor: Value) -> Value:
            return code.cast((x - level) * factor, dtype)

        first = centred(
            self.x.load(self.starts.load(self.each)), offset.load(self.each), scale.load(self.each)
        )
        top, bottom = Variable(first), Variable(first)
        totals, losses = ([Variable(self.zero) for _ in range(2)] for _ in range(2))
        for place in code.loop(0, n, code.lanes):
            start = code.apply("lesser", place, n - code.lanes)  # the last overlaps the one before
            loaded = [
                centred(self.x.load(self.starts[row] + start), offset[row], scale[row])
                for row in self.rows
            ]
            sums = [self.zero] * 2
            for k, x in enumerate(code.transposed(loaded)):
                self.column.store((start + k) * self.spacing, x)
                top.value = code.apply("greater", x, top.value)
                bottom.value = code.apply("lesser", x, bottom.value)
                # Less the first sample, sums keep their digits and a constant becomes exactly 0.
                sums = [sums[own] + (x - first) * fit[2 * (place + k) + own] for own in range(2)]
            for total, lost, own in zip(totals, losses, sums, strict=True):  # Kahan's summation
                before, term = total.value, own + lost.value
                total.value = before + term
                lost.value = term - (total.value - before)
        level = first + totals[0].value / (count := code.cast(n, dtype))
        mean = (totals[0].value - (level - first) * count + losses[0].value) / count
        return [top.value, bottom.value, level, mean, totals[1].value]

    def describe(self, top: Value, bottom: Value, mean: Value, parts: Value, out: Memory) -> None:
        code, length, first = self.code, (self.n - 1) // parts, self.each * (parts + 4)
        is_finite = code.apply("abs", (top - bottom) + mean * 0) < np.inf
        previous = Variable(self.sample(0))
        ties = [Variable(code.cast(previous.value == end, top.dtype)) for end in (top, bottom)]
        for part in code.loop(0, parts):
            start, energy = part * length + 1, Variable(self.zero)
            stop = code.where(part + 1 < parts, start + length, self.n)
            for i, run in _adding_to(energy, code, start, stop):
                x = self.sample(i)
                for count, end in zip(ties, (top, bottom), strict=True):
                    count.value = code.where(x == end, count.value + 1, count.value)
                run.value += (x - previous.value) * (x - previous.value)
                previous.value = x
            steps = code.cast(stop - start, top.dtype)
            out.store(first + (part + 4), code.where(is_finite, energy.value / steps, 0))
        for place, value in enumerate((top, bottom, *(own.value for own in ties))):
            out.store(first + place, code.where(is_finite, value, 0))

    def hand_over(self, source: Memory, out: Memory, n: Value) -> None:
        """Each lane of `n` vectors to its own row."""
        code = self.code
        for first, mask in code.vectors(0, n):
            each = code.transposed(
                [source.load((first + k) * code.lanes) for k in range(code.lanes)]
            )
            for row, vector in zip(self.rows, each, strict=True):
                out.store(row * n + first, vector, mask)


@kernel
def _spectra(
    code: Code, taper: Memory, x: Memory, starts: Memory, offset: Memory, scale: Memory,
    count: Value, n: Value, parts: Value, width: Value, step: Value, passes: Memory, roots: Memory,
    places: Memory, untangling: Memory, fit: Memory, ramp: Memory, column: Memory, kept: Memory,
    shapes: Memory, spectrum: Memory, trace: Memory, beyond: Memory, trend: Memory,
    *, radices: tuple[int, ...], paired: bool,
) -> None:  # fmt: skip
    """If `paired`, two real samples make one complex value."""
    lanes = code.lanes
    for first_row in code.loop(0, count, lanes):
        rows = _Group(code, x, starts, first_row, count, n, column, lanes * (1 if paired else 2))
        top, bottom, level, mean, rise = rows.read(offset, scale, fit)
        rows.describe(top, bottom, mean, parts, shapes)
        share = code.vector(1, taper.dtype) / code.cast(step, taper.dtype)
        trend.store(2 * rows.each, mean + level)
        trend.store(2 * rows.each + 1, rise)
        for point in code.loop(0, (n + step - 1) // step):
            total = Variable(rows.zero)
            for i in code.loop(point * step, code.apply("lesser", (point + 1) * step, n)):
                rest = (rows.sample(i) - level) - (mean + rise * ramp[i])
                total.value += rest
                column.store(i * rows.spacing, rest * taper[i])
                if not paired:
                    column.store(i * rows.spacing + lanes, rows.zero)
            kept.store(point * lanes, total.value * share)
            rows.look_ahead(4)
        rows.hand_over(kept, trace, n // step)
        size = n // 2 if paired else n
        fourier.transform(code, column, passes, roots, size, radices, lambda: rows.look_ahead(3))  # noqa: B023

        def coefficient(frequency: Value) -> fourier.Complex:
            a, b = (fourier.load(code, column, places[2 * frequency + k]) for k in range(2))
            if not paired:
                return a
            p, q = (untangling[2 * frequency + k] for k in range(2))
            re, im = fourier.times((a[0] - b[0], a[1] + b[1]), (p, q))
            return b[0] + re, im - b[1]

        for frequency in code.loop(0, width // 2):
            fourier.store(code, kept, frequency, coefficient(frequency))
        power = Variable(rows.zero)
        for frequency, run in _adding_to(power, code, width // 2, n // 2 + 1):
            re, im = coefficient(frequency)
            run.value += re * re + im * im
            rows.look_ahead()
        beyond.store(rows.each, code.apply("sqrt", power.value))
        rows.hand_over(kept, spectrum, width)


@lru_cache(maxsize=16)
def _tables(n: int, dtype: np.dtype, lanes: int) -> tuple[Any, ...]:
    """The plan; the two rows that each frequency is made of, and how; the weights in the sum and
    in the rise of each sample as it is read; and its place on the line."""
    size, frequencies = n if n % 2 else n // 2, np.arange(n // 2 + 1)
    plan, ramp = fourier.plan_for(size, dtype), np.linspace(-0.5, 0.5, n)
    places = plan.places[np.column_stack([frequencies, -frequencies]) % size]
    untangling = (1 - 1j * np.exp(-2j * np.pi * frequencies / n)) / 2
    fit = np.column_stack([np.ones(n), ramp / (ramp @ ramp)])
    fit = np.insert(fit, [n - n % lanes] * (-n % lanes), 0, axis=0)
    return plan, places, *(own.astype(dtype) for own in (untangling.view(float), fit, ramp))


def run(
    x: np.ndarray, offset: np.ndarray, scale: np.ndarray, parts: int, taper: np.ndarray, width: int,
    step: int,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    """For rows at least a vector long."""
    (x, starts), (*lead, n), dtype = rows_of(x), x.shape, taper.dtype
    plan, *tables = _tables(n, dtype, lanes := lanes_of(dtype))
    each = [
        np.broadcast_to(own[..., 0], lead).astype(x.dtype, order="C") for own in (offset, scale)
    ]
    scratch = [aligned_zeros(2 * (n + lanes) * lanes, dtype) for _ in range(2)]
    shapes = ((parts + 4,), (width,), (n // step,), (), (2,))
    made = tuple(buffers.empty((*lead, *own), dtype) for own in shapes)
    _spectra(
        *(taper, x, starts, *each, len(starts), n, parts, width, step, plan.passes, plan.roots),
        *(*tables, *scratch, *made),
        radices=plan.radices,
        paired=n % 2 == 0,
    )
    return made
