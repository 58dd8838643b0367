"""A signal's physical and digital range, each end in eight characters."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import numpy as np

from gpubad._input.edf.header import Signal, number
from gpubad._output.rounding import Grid

_FIELD = 8


def limits(width: int) -> tuple[int, int]:
    return -(2 ** (8 * width - 1)), 2 ** (8 * width - 1) - 1


def grid_of(signals: list[Signal]) -> Grid:
    ends = np.sort([[float(number(own)) for own in signal[3:5]] for signal in signals], axis=1)
    return Grid(np.abs([signal.scaling()[0] for signal in signals]), ends[:, 0], ends[:, 1])


def _with_range(signal: Signal, *ends: Decimal | int) -> Signal | None:
    fields = [_spelled(Decimal(end)) for end in ends]
    if any(len(field) > _FIELD for field in fields):
        return None
    return Signal._make([*signal[:3], *fields, *signal[7:]])


def _spelled(value: Decimal) -> bytes:
    value = value.normalize() + 0
    plain = f"{value:f}"
    short = f"{value.normalize():e}".replace("e+", "e")
    return (plain if len(plain) <= _FIELD else short).encode()


def _outwards(value: float, rounding: str) -> Decimal:
    exact = Decimal(repr(float(value)))
    units = (Decimal(1).scaleb(exact.adjusted() - digits) for digits in range(_FIELD, -1, -1))
    rounded = (exact.quantize(unit, rounding) for unit in units)
    return next(own for own in rounded if len(_spelled(own)) <= _FIELD)


def covering(signal: Signal, low: float, high: float, width: int) -> Signal:
    """With the finest step for values from `low` to `high`."""
    ends = _outwards(low, ROUND_FLOOR), _outwards(high, ROUND_CEILING)
    if ends[0] == ends[1]:  # a constant, which is stored exactly as the lower end
        ends = ends[0], _outwards(high + max(abs(high), 1.0), ROUND_CEILING)
    return _with_range(signal, *ends, *limits(width)) or signal


def exactly(signal: Signal, low: float, high: float, grain: int, width: int) -> Signal | None:
    """For whole numbers that lie multiples of `grain` apart, if all of them can be stored."""
    (first, last), low, high = limits(width), round(low), round(high)
    if first <= low and high <= last:  # as they are, since readers ignore a BDF trigger's range
        return _with_range(signal, first, last, first, last)
    grain = 1 if high - low <= last - first else grain
    steps = max((high - low) // grain, 1)
    if steps > last - first:
        return None
    return _with_range(signal, low, low + steps * grain, first, first + steps)


def widened(signal: Signal, low: float, high: float, width: int) -> Signal:
    """With the same step and zero, so that stored samples keep their values, if there is room."""
    bottom, top, first, last = (number(field) for field in signal[3:7])
    if not (bottom < top and first < last):
        return signal
    # It grows by single steps if those are whole numbers, and else by its own length.
    steps = 1 if (top - bottom) % (last - first) == 0 else last - first
    size = (top - bottom) * steps / (last - first)
    below, above = (
        max(int(np.ceil(gap / float(size))), 0) for gap in (float(bottom) - low, high - float(top))
    )
    digital = first - below * steps, last + above * steps
    if digital[0] < limits(width)[0] or digital[1] > limits(width)[1]:
        return signal
    return _with_range(signal, bottom - below * size, top + above * size, *digital) or signal
