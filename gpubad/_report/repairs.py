"""The report's account of a repair: each channel's error, and its trace before and after."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpubad._engine.outcome import Outcome, at_rate
from gpubad._engine.recording import Recording
from gpubad._report.evidence import Picture, about_the_median, worst_stretch
from gpubad._report.lanes import WIDTH, Lane, amplitude_in_words, trace_path
from gpubad._report.wording import criteria_of

# More traces than this make the page slow, and are not read.
_MOST_PICTURES = 24
# The fault is cut off at this multiple of the repaired signal's reach, so that both can be seen.
_MOST_REACH = 3.0


class Outcomes(NamedTuple):
    record: Mapping[str, Any]
    methods_text: str
    #: By row, the ranges of samples that were changed.
    changes: dict[int, np.ndarray]
    #: Repairs a block of all rows in place, given its first sample.
    mend: Callable[[np.ndarray, int], None]


def before_and_after(done: Outcomes, result: Outcome, recording: Recording) -> dict[str, Picture]:
    """By name, for the bad channels first."""
    result = at_rate(result, recording.sfreq, recording.source.shape[2])
    names, dropped = result.ch_names, done.record["dropped"]
    rows = sorted(done.changes, key=lambda row: (row not in result.bads, row))
    rows = [row for row in rows if names[row] not in dropped][:_MOST_PICTURES]
    return {names[row]: _picture(done, result, recording, row) for row in rows}


def _picture(done: Outcomes, result: Outcome, recording: Recording, row: int) -> Picture:
    start, stop = worst_stretch(result, row, criteria_of(result, row))
    block = np.array(recording.source.read(np.arange(len(result.ch_names)), start, stop)[0], float)
    before = block[row].copy()
    done.mend(block, start)
    signals = about_the_median(np.array([before, block[row]]))
    fault, mended = np.nanmax(np.abs(signals), axis=1, initial=0.0).tolist()
    reach = max(mended, min(fault, _MOST_REACH * mended)) or fault or 1.0
    lanes = [
        Lane(label, trace_path(np.clip(signals[number] / reach, -1, 1), number), role)
        for number, (label, role) in enumerate((("before", "bad"), ("after", "good")))
    ]
    edges = np.clip((done.changes[row] - start) / (stop - start), 0, 1).tolist()
    usual = float(np.std(np.nan_to_num(signals[1])))
    return Picture(
        lanes,
        start / result.sfreq,
        stop / result.sfreq,
        amplitude_in_words(
            reach, result.ch_types[row], recording.unit, recording.unit_known, usual
        ),
        [(WIDTH * a, WIDTH * (b - a)) for a, b in edges if 0 < b - a < 1],
        None,
    )
