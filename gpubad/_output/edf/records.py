"""Writes the records of an EDF or BDF file, and reads them back."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpubad._common.spans import pieces
from gpubad._common.writing import write_in_pieces
from gpubad._engine.progress import Progress
from gpubad._input.edf.header import Header
from gpubad._input.edf.notes import read_notes
from gpubad._input.edf.recording import signals_of
from gpubad._input.files import RECORDING_SUFFIXES
from gpubad._input.mne_files import read_with_mne
from gpubad._output import tracks
from gpubad._output.check import Found
from gpubad._output.edf.ranges import limits
from gpubad._output.edf.verbatim import Verbatim
from gpubad._output.tracks import Track


def names_and_units(header: Header) -> tuple[list[str], list[bytes]]:
    signals = [own for own in header.signals if not own.holds_notes]
    names = [own.name for own in signals]
    return names, [own.unit.strip() for own in signals]


def write_records(
    path: Path,
    header: Header,
    width: int,
    own_tracks: Sequence[Track],
    notes: list[list[bytes]],
    progress: Progress,
    verbatim: Verbatim | None = None,
) -> None:
    """The tracks are in each signal's own unit, and hold those that are not copied `verbatim`.
    Annotation signals grow to hold their `notes`."""
    signals = list(header.signals)
    note_numbers = [number for number, own in enumerate(signals) if own.holds_notes]
    for number, records in zip(note_numbers, notes, strict=True):
        needed = -(-(max(map(len, records)) + 1) // width)
        if needed > signals[number].samples:
            signals[number] = signals[number]._replace(per_record=b"%d" % needed)
    header = replace(header, signals=signals)
    edges = width * np.cumsum([0, *(own.samples for own in signals)])
    columns = np.delete(edges[:-1], note_numbers)
    steps, zeros = np.array([own.scaling() for own in signals if not own.holds_notes]).T

    def records_of(part: slice) -> np.ndarray:
        table = np.empty((part.stop - part.start, edges[-1]), np.uint8)
        if verbatim is not None:
            verbatim.copy_into(table, columns, part)
        for track in own_tracks:
            count = track.total // header.records
            block = track.read(part.start * count, part.stop * count)
            block -= zeros[track.rows, None]
            block /= steps[track.rows, None]
            stored = _encode(block, width).reshape(len(track.rows), len(table), -1)
            windows = sliding_window_view(table, count * width, axis=1, writeable=True)
            windows[:, columns[track.rows]] = stored.swapaxes(0, 1)
        for number, records in zip(note_numbers, notes, strict=True):
            size = edges[number + 1] - edges[number]
            padded = np.frombuffer(b"".join(own.ljust(size, b"\0") for own in records[part]), "u1")
            table[:, edges[number] : edges[number + 1]] = padded.reshape(-1, size)
        return table

    progress.begin("writing")
    floats = sum(track.width * track.total // header.records for track in own_tracks)
    parts = pieces(0, header.records, tracks.BLOCK // max(floats, int(edges[-1]) // 8, 1))
    with open(path, "wb") as file:
        file.write(header.to_bytes())
        for part, table in zip(parts, tracks.in_parallel(records_of, parts), strict=True):
            write_in_pieces(file, table)
            progress.advance(part.stop / header.records)


def _encode(block: np.ndarray, width: int) -> np.ndarray:
    np.clip(np.rint(block, out=block), *limits(width), out=block)
    if width == 2:
        return block.astype("<i2", order="C").view(np.uint8)
    return block.astype("<i4", order="C").view(np.uint8).reshape(*block.shape, 4)[..., :3]


def read_back(path: Path) -> Found:
    """MNE opens it. Samples and annotations are taken as stored, since MNE would resample slow
    signals, cut triggers, and leave out late events."""
    raw, header = read_with_mne(path, {}, RECORDING_SUFFIXES).inst, Header.read(path)
    signals = signals_of(raw)
    assert signals is not None
    signals = replace(signals.as_stored(header), gains=np.ones_like(signals.gains))
    notes, date = read_notes(signals, header), raw.info["meas_date"]
    return Found(
        raw.info,
        *names_and_units(header),
        (signals.counts / signals.seconds).tolist(),
        (signals.counts * signals.records).tolist(),
        signals.read,
        notes.events,
        date and date + timedelta(seconds=float(notes.delay)),
        notes.times.tolist(),
    )
