"""Gives a recording from an EDF, BDF or GDF file its own clock, and the rate of its electrodes."""

from collections import Counter
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._engine.recording import Recording
from gpubad._input.edf.header import Header
from gpubad._input.edf.notes import read_notes, tied_to_channels
from gpubad._input.edf.signals import Signals
from gpubad._input.rates import OneRate, holds_codes
from gpubad._input.timeline import Timeline, follow

_READERS = ("RawEDF", "RawBDF", "RawGDF")
# From this rate on, a signal holds all that an electrode is judged by.
_FAST_ENOUGH = 100.0


def signals_of(inst: Any) -> Signals | None:
    """For a file that MNE has just opened."""
    if type(inst).__name__ not in _READERS:
        return None
    return Signals.of(inst.filenames[0], inst._raw_extras[0])


def read_at_own_rate(
    recording: Recording, signals: Signals, sfreq: float | None, options: Mapping[str, Any]
) -> None:
    """In place. `sfreq` chooses another of the file's rates."""
    if signals.path.suffix.lower() == ".gdf":
        timeline, firsts = recording.timeline, np.zeros(1, np.int64)
    else:
        timeline, firsts = _timeline(recording, signals, options.get("encoding", "utf-8"))
    count = _common_count(recording, signals) if sfreq is None else _chosen_count(signals, sfreq)
    codes = holds_codes(recording.ch_names, recording.ch_types)
    recording.source = OneRate(signals, count, codes, firsts)
    recording.sfreq = count / signals.seconds
    follow(recording, timeline)


def _timeline(recording: Recording, signals: Signals, encoding: str) -> tuple[Timeline, np.ndarray]:
    header = Header.read(signals.path)
    notes, start = read_notes(signals, header, encoding), recording.inst.info["meas_date"]
    read = signals.numbers.tolist()
    units = (header.signals[number].unit.decode("latin-1").strip(" \0") for number in read)
    recording.stated_units = dict(enumerate(units))
    if unread := [
        own.name
        for number, own in enumerate(header.signals)
        if number not in read and not own.holds_notes
    ]:
        recording.unread.append(f"The reader options leave out {listing(unread)}.")
    if signals.path.stat().st_size > header.size + signals.records * signals.record_bytes:
        recording.unread.append("The file ends in an unfinished record, which is not read.")
    timeline = Timeline(
        start and start + timedelta(seconds=float(notes.delay)),
        tied_to_channels(notes.events, recording.ch_names),
        notes.firsts * signals.seconds,
        notes.times,
    )
    return timeline, notes.firsts


def _chosen_count(signals: Signals, sfreq: float) -> int:
    rates = {count: count / signals.seconds for count in sorted(set(signals.counts.tolist()))}
    for count, rate in rates.items():
        if np.isclose(sfreq, rate):
            return int(count)
    own = listing(f"{rate:g}" for rate in rates.values())
    raise ValueError(f"sfreq={sfreq} contradicts the recording's {own} Hz. Leave it out.")


def _common_count(recording: Recording, signals: Signals) -> int:
    """The slowest of the electrodes' rates, since beside slower ones a fast one seems to hiss."""
    counts = {row: int(own) for row, own in enumerate(signals.counts)}
    counts = {row: own for row, own in counts.items() if row not in recording.left_out}
    tally = Counter(counts.values())
    usual = max(tally, key=lambda own: (tally[own], own), default=int(signals.counts.max()))
    count = min([usual, *(own for own in tally if own / signals.seconds >= _FAST_ENOUGH)])
    slow = {
        row: f"sampled at {own / signals.seconds:g} Hz, far slower than the electrodes"
        for row, own in counts.items()
        if own < count
    }
    recording.left_out = dict(sorted((recording.left_out | slow).items()))
    if faster := [recording.ch_names[row] for row, own in counts.items() if own > count]:
        recording.notes.append(
            f"The electrodes differ in rate, so {listing(faster, 6)} are judged and repaired at "
            f"the others' {count / signals.seconds:g} Hz."
        )
    return count
