"""Gives a table's rows their places in time, around the samples that it has lost.

A row without samples is a lost one, an event on a row of its own, or a spreadsheet's empty row. A
steady clock tells which, and also where rows are absent. Without one, the row's other cells do.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpubad._common.spans import merge_spans
from gpubad._input.names import auxiliary_kinds
from gpubad._input.table import Table
from gpubad._input.text import decoding
from gpubad._input.text.layout import TextLayout
from gpubad._input.text.timestamps import (
    PAUSE_STEPS,
    SHORTEST_GAP,
    Stamps,
    rate_from_timestamps,
    timeline_from_timestamps,
)
from gpubad._input.timeline import LOST_SAMPLES, Event

# A steady clock ticks within this share of a sample.
_JITTER = 0.35
# A device's own counter skips what was lost. A program's index may skip rows for other reasons.
_OF_A_DEVICE = re.compile(r"sample.?index|counter", re.IGNORECASE)
_SNIFFED_ROWS = 200


def put_in_time(
    table: Table, layout: TextLayout, times: dict[int, str], counters: list[int]
) -> None:
    """In place: its samples, rate and timeline. `times` has the time columns' headings."""
    electrodes = ~np.isin(range(len(table.samples)), list(auxiliary_kinds(table.ch_names or [])))
    empty = np.isnan(table.samples[electrodes]).all(axis=0) & electrodes.any()
    empty &= not empty.all()
    full, others = np.flatnonzero(~empty), np.flatnonzero(empty)
    numbers = np.array([number for number, _ in layout.rows])[full]
    lines = [layout.rows[row][1] for row in full.tolist()]
    clocks = [Stamps.read(_column(lines, layout.delimiter, c), name) for c, name in times.items()]

    def in_gaps(gaps: np.ndarray) -> np.ndarray:
        """Gap n lies before the n-th row with samples, and the last one after them all."""
        return np.bincount(gaps, minlength=len(full) + 1)

    stamped = others[~_are_events(layout, lines, others, list(times))]
    blank = in_gaps(np.searchsorted(numbers, layout.blank))[1:-1]
    between = in_gaps(np.searchsorted(full, others))[1:-1] + blank
    lost = in_gaps(np.searchsorted(full, stamped))
    counted = next(_counted(table, layout, lines, clocks, counters, between), None)
    if counted is not None:
        lost[1:-1] = np.where(counted < 0, lost[1:-1], counted)
    elif blank.any():
        table.unread.append(
            f"{blank.sum()} empty rows were taken for a spreadsheet's, and skipped. If they are "
            "lost samples, what follows each comes that much too early. Timestamps would tell."
        )
    places = np.arange(len(full)) + np.cumsum(lost)[:-1]
    missing = _spread(table, full, stamped, places, lost)
    if unplaced := len(others) - np.minimum(lost, in_gaps(np.searchsorted(full, others))).sum():
        table.unread.append(f"{unplaced} rows without samples, which may be events.")
    for stamps in (own.spread(places, len(missing)) for own in clocks):
        table.sfreq = table.sfreq or rate_from_timestamps(stamps)
        if table.sfreq and (timeline := timeline_from_timestamps(stamps, table.sfreq)):
            table.timeline = timeline
            break
    if missing.any():
        _fill_in(table, missing, electrodes)


def _column(lines: list[str], delimiter: str, column: int) -> list[str]:
    def cells(line: str) -> list[str]:
        plain = delimiter != " " and '"' not in line
        return line.split(delimiter, column + 1) if plain else decoding.split_cells(line, delimiter)

    return ["".join(cells(line)[column : column + 1]).strip() for line in lines]


def _are_events(
    layout: TextLayout, lines: list[str], rows: np.ndarray, times: list[int]
) -> np.ndarray:
    """The `rows` with something in a column that is empty in most `lines`."""

    def filled(line: str) -> set[int]:
        cells = decoding.split_cells(line, layout.delimiter)
        return {column for column, cell in enumerate(cells) if cell.lower() not in decoding.MISSING}

    some = [filled(line) for line in lines[:_SNIFFED_ROWS]]
    usual = {
        column
        for column in set().union(*some)
        if 2 * sum(column in own for own in some) > len(some)
    }
    return np.array([bool(filled(layout.rows[row][1]) - {*usual, *times}) for row in rows], bool)


def _counted(
    table: Table,
    layout: TextLayout,
    lines: list[str],
    clocks: list[Stamps],
    counters: list[int],
    between: np.ndarray,
) -> Iterator[np.ndarray]:
    """The samples lost between the rows with samples, by each clock or counter that is steady."""
    for stamps in clocks:
        rate = table.sfreq or rate_from_timestamps(stamps) or 0.0
        yield from _by_clock(stamps.times, between, max(PAUSE_STEPS, SHORTEST_GAP * rate), False)
    for column in counters:
        of_a_device = layout.header and _OF_A_DEVICE.search(layout.header[column])
        if of_a_device or between.any():
            counts = Stamps.read(_column(lines, layout.delimiter, column), "").times
            yield from _by_clock(counts, between, PAUSE_STEPS if of_a_device else 0, True)


def _by_clock(
    values: np.ndarray, between: np.ndarray, longest: float, counts: bool
) -> Iterator[np.ndarray]:
    """Nothing if it is not steady; -1 where it begins again or is unreadable. A jump of up to
    `longest` samples stands for absent rows. A longer one is a pause, unless it has rows `between`.
    """
    steps = np.nan_to_num(np.diff(np.where(np.isfinite(values), values, np.nan)), nan=-1.0)
    usual = steps[between == 0]
    if not len(usual):
        return
    middle = np.quantile(usual, 0.5, method="lower")
    if middle <= 0:
        return
    step = np.mean(usual[np.abs(usual - middle) <= _JITTER * middle])
    ticks = np.round(steps / step)
    short = (steps >= 0) & (ticks <= PAUSE_STEPS)
    if (np.abs(steps / step - ticks)[short] > _JITTER).any() or (ticks[short] == 0).any():
        return
    # Where a step is the clock's last digit, a double one may come from rounding.
    coarse = not counts and abs(np.log10(step) - round(np.log10(step))) < 1e-3
    absent = (ticks <= longest) & ~(coarse & (ticks == 2))
    lost = np.where(absent | (ticks <= between + 1), ticks - 1, 0)
    yield np.where(steps < 0, -1, lost).astype(np.int64)


def _spread(
    table: Table, full: np.ndarray, stamped: np.ndarray, places: np.ndarray, lost: np.ndarray
) -> np.ndarray:
    """Moves the rows `full` to their `places`, and returns the mask of the samples between."""
    missing = np.ones(places[-1] + 1 + lost[-1], bool)
    missing[places] = False
    if len(full) == len(missing) == table.samples.shape[1]:
        return missing
    samples = np.full((len(table.samples), len(missing)), np.nan)
    samples[:, places] = table.samples[:, full]
    # A lost row may still have its trigger.
    gaps = np.searchsorted(full, stamped)
    rank = np.arange(len(gaps)) - np.searchsorted(gaps, gaps)
    fits = rank < lost[gaps]
    samples[:, (np.r_[0, places + 1][gaps] + rank)[fits]] = table.samples[:, stamped[fits]]
    table.samples = samples
    return missing


def _fill_in(table: Table, missing: np.ndarray, electrodes: np.ndarray) -> None:
    """NaN would make every channel bad. Electrodes get straight lines, and triggers are held."""
    x, wanted, known = table.samples, np.flatnonzero(missing), np.flatnonzero(~missing)
    following = np.searchsorted(known, wanted)
    before, after = (known[np.clip(own, 0, len(known) - 1)] for own in (following - 1, following))
    share = (wanted - before) / np.maximum(after - before, 1) * electrodes[:, None]
    with np.errstate(invalid="ignore"):
        lines = x[:, before] + np.nan_to_num(share * (x[:, after] - x[:, before]))
    x[:, wanted] = np.where(np.isnan(x[:, wanted]), lines, x[:, wanted])
    table.notes.append(
        f"{len(wanted)} samples are lost. Straight lines keep their places, marked {LOST_SAMPLES}."
    )
    table.unread.append(table.notes[-1])
    if table.sfreq:
        spans = merge_spans(np.column_stack([wanted, wanted + 1])) / table.sfreq
        spans = table.timeline.on_clock(spans).tolist()
        marks = [Event(start, stop - start, LOST_SAMPLES) for start, stop in spans]
        table.timeline = replace(table.timeline, events=marks)
