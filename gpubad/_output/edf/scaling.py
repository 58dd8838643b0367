"""Gives each signal a range, and says what 16 or 24 bits do to its values."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpubad._input.edf.header import Signal
from gpubad._output.description import electrodes
from gpubad._output.edf import ranges, triggers
from gpubad._output.repaired import Repaired
from gpubad._output.rounding import CLIPPED, RESCALED, RepairSurvey, Survey, about
from gpubad._output.tracks import Track

# A glance is at one in so many blocks.
_GLANCE = 32


class Scaled(NamedTuple):
    signals: list[Signal]
    tracks: list[Track]
    #: As in a `Promise`.
    steps: np.ndarray
    verbatim: np.ndarray
    losses: list[str]
    notes: list[str]
    #: Of a copy: the tracks of the signals that the repair changes.
    mended: Sequence[Track] = ()
    #: If this is only hoped for: gives the right one, once `mended` has been read.
    revised: Callable[[], "Scaled"] | None = None


def as_before(
    repaired: Repaired,
    signals: list[Signal],
    tracks: list[Track],
    mended: list[Track],
    gains: np.ndarray,
    recoded: np.ndarray,
    width: int,
    *,
    hopefully: bool,
) -> Scaled:
    """Each signal keeps its range wherever the repair fits in, unless it is to be `recoded`.

    It mostly does. So if a glance finds no misfit, the rest may `hopefully` be measured while it
    is written."""

    def fitted(survey: Survey) -> Scaled:
        grid, own = ranges.grid_of(signals), list(signals)
        unfit = grid.unfit(survey, repaired, gains)
        for row in np.flatnonzero(unfit | grid.exceeded(survey)):
            fit = ranges.covering if unfit[row] else ranges.widened
            own[row] = fit(own[row], survey.low[row], survey.high[row], width)
        rescaled = np.array([old != new for old, new in zip(signals, own, strict=True)])
        for row in np.flatnonzero(recoded):
            own[row] = ranges.exactly(own[row], 0, 0, 1, width) or own[row]
        grid = ranges.grid_of(own)
        return Scaled(
            own,
            [grid.limiting(track) for track in tracks],
            grid.steps,
            ~unfit,
            about(CLIPPED, repaired.names, grid.exceeded(survey)),
            about(RESCALED, repaired.names, rescaled),
            [grid.limiting(track) for track in mended],
        )

    survey = RepairSurvey(mended, repaired)
    if hopefully and (hoped := fitted(survey.read(_GLANCE))).signals == signals:
        watched = list(map(ranges.grid_of(signals).limiting, survey.watched))
        return hoped._replace(mended=watched, revised=lambda: fitted(survey.taken()))
    return fitted(survey.read())


def anew(
    repaired: Repaired, signals: list[Signal], tracks: list[Track], survey: Survey, width: int
) -> Scaled:
    """Whole numbers stay exact wherever they can, and a trigger's must."""
    names, empty = repaired.names, survey.low > survey.high
    lows, highs = (np.where(empty, 0, own) for own in (survey.low, survey.high))
    exact, cut, signals = np.zeros(len(names), bool), np.zeros(len(names), bool), list(signals)
    for row, signal in enumerate(signals):
        found = None
        if survey.whole[row]:
            found = ranges.exactly(signal, lows[row], highs[row], int(survey.grain[row]), width)
        if survey.whole[row] and found is None and names[row].lower() == "status":
            found, cut[row] = ranges.exactly(signal, 0, 2**16 - 1, 1, width), True
        if survey.whole[row] and found is None and repaired.triggers[row]:
            raise ValueError(
                f"The codes of {names[row]}, from {lows[row]:.0f} to {highs[row]:.0f}, do not fit "
                f"in {8 * width} bits. Write a {'.bdf or ' * (width == 2)}.fif file."
            )
        exact[row] = found is not None
        signals[row] = found or ranges.covering(signal, lows[row], highs[row], width)
    stand_ins = np.clip(0, lows, highs)
    tracks = [triggers.port_only(_finite(track, survey, stand_ins), cut) for track in tracks]
    steps = np.where(exact, 0.0, ranges.grid_of(signals).steps)
    losses = _rounded(repaired, signals, steps, survey, width)
    losses += about(
        "NaN and infinity become zero, or the nearest value in range, in {}.",
        names,
        survey.missing > 0,
    )
    losses += about("{} keeps its lower 16 bits, which are a BioSemi's triggers.", names, cut)
    labels = [signal.name for signal in signals]
    notes = triggers.misread_by_mne(labels, survey, ~cut)
    return Scaled(signals, tracks, steps, np.zeros(len(names), bool), losses, notes)


def _finite(track: Track, survey: Survey, stand_ins: np.ndarray) -> Track:
    def fill(block: np.ndarray, start: int, stop: int) -> None:
        np.copyto(block, stand_ins[track.rows, None], where=~np.isfinite(block))

    return track.mapped(fill) if survey.missing[track.rows].any() else track


def _rounded(
    repaired: Repaired, signals: list[Signal], steps: np.ndarray, survey: Survey, width: int
) -> list[str]:
    if not steps.any():
        return []
    on_body = steps * electrodes(repaired.recording)[repaired.kept]
    worst = int(np.argmax(on_body if on_body.any() else steps))
    amount = f"{steps[worst] / 2:.2g} {signals[worst].unit.decode('latin-1').strip()}".strip()
    coarse = f"That is coarse for {{}}. A {'.bdf or ' * (width == 2)}.fif file keeps more."
    sentence = (
        f"Samples are rounded to {8 * width} bits, by up to {amount} ({repaired.names[worst]})."
    )
    return [" ".join([sentence, *about(coarse, repaired.names, survey.too_coarse(steps))])]
