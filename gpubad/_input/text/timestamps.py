"""The sampling rate, the gaps and the date that a column of timestamps implies."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from gpubad._input.stamps import run_starts, run_times
from gpubad._input.text.decoding import parse_number
from gpubad._input.timeline import Timeline

_CLOCK = re.compile(r"(\d{1,2}):(\d\d):(\d\d(?:[.,]\d+)?)")
_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 500, 512, 1000, 1024, 2000, 2048])
_PLAUSIBLE = (20.0, 20_000.0)
_SAME_RATE = 0.1
_TIMED_ROWS = 20_000
# A phone or a laptop stamps samples as they arrive, and may correct its clock by this much.
SHORTEST_GAP = 0.1
#: A step this many times the usual one is a pause.
PAUSE_STEPS = 50
_UNIX_TIMES = (1e9, 2**31)  # 2001 to 2038


class Stamps(NamedTuple):
    heading: str
    times: np.ndarray
    #: The seconds that one of their units may be.
    units: list[float]

    @classmethod
    def read(cls, cells: Sequence[str], heading: str) -> "Stamps":
        return cls(heading, *_numbers(cells, heading))

    def spread(self, places: np.ndarray, total: int) -> "Stamps":
        """For `total` samples, of which these are at `places`."""
        known = np.isfinite(self.times)
        if total == len(places) or not known.any():
            return self
        places, times = places[known], self.times[known]
        step = (times[-1] - times[0]) / max(places[-1] - places[0], 1)
        samples = np.arange(total)
        outside = samples - np.clip(samples, places[0], places[-1])
        return self._replace(times=np.interp(samples, places, times) + step * outside)


def rate_from_timestamps(stamps: Stamps) -> float | None:
    """The rate in Hz, or None if the column gives no plausible one.

    Without a unit in the heading, only one of seconds, milli-, micro- and nanoseconds can give
    a rate in the plausible range, which spans a factor of 1000.
    """
    stated = re.search(r"(\d+(?:\.\d+)?)\s*hz", stamps.heading)
    if stated:
        return float(stated[1])
    times, units = stamps.times[:_TIMED_ROWS], stamps.units
    times = times[np.isfinite(times)]
    steps = np.diff(times)
    if not np.any(steps > 0) or (len(units) > 1 and np.all(steps == 1)):
        return None  # steps of exactly 1 may be an index as well as milliseconds
    # Samples arrive in packets, so single steps mislead; only a pause is left out of the mean.
    steady = steps[np.abs(steps) <= PAUSE_STEPS * np.median(steps[steps > 0])]
    for unit in units:
        rate = 1.0 / (steady.mean() * unit) if steady.mean() > 0 else 0.0
        if _PLAUSIBLE[0] <= rate < _PLAUSIBLE[1]:
            usual = float(_USUAL_RATES[np.argmin(np.abs(_USUAL_RATES - rate))])
            exact = np.ptp(steady) < 1e-3 * steady.mean()
            return usual if not exact and abs(rate / usual - 1) < 0.01 else round(float(rate), 3)
    return None


def _numbers(stamps: Sequence[str], heading: str) -> tuple[np.ndarray, list[float]]:
    if all(_CLOCK.search(stamp) for stamp in stamps):
        clocks = (_CLOCK.search(stamp) for stamp in stamps)
        parts = np.array([[float(p.replace(",", ".")) for p in c.groups()] for c in clocks if c])
        return np.unwrap(parts @ [3600.0, 60.0, 1.0], period=86400.0), [1.0]
    units = [1e-3] if re.search(r"\bms\b|_ms|milli", heading) else [1.0, 1e-3, 1e-6, 1e-9]
    try:
        return np.array(stamps, float), units
    except ValueError:
        return np.array([parse_number(stamp) for stamp in stamps], float), units


def timeline_from_timestamps(stamps: Stamps, sfreq: float) -> Timeline | None:
    """The gaps, and the date of Unix times; or None if the stamps do not go at this rate."""
    _, times, units = stamps
    if len(times) < 2 or not np.isfinite(times).all():
        return None
    apart = min(len(times) - 1, round(sfreq))  # further than a packet is long
    step = np.median(times[apart:] - times[:-apart]) / apart
    unit = next((own for own in units if abs(step * own * sfreq - 1) < _SAME_RATE), None)
    if unit is None:
        return None
    seconds = (times - times[0]) * unit
    starts, first = run_starts(seconds, sfreq, SHORTEST_GAP), times[0] * unit
    start = datetime.fromtimestamp(first, UTC) if _UNIX_TIMES[0] < first < _UNIX_TIMES[1] else None
    return Timeline(start, (), starts / sfreq, run_times(seconds, starts, sfreq), exact=False)
