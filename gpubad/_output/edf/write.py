"""Writes an EDF or BDF file: a copy of one, or else a recording fitted to the format."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from gpubad._input.edf.header import WIDTHS, Header
from gpubad._input.rates import OneRate
from gpubad._output.check import Promise
from gpubad._output.edf import biosemi, records
from gpubad._output.edf.conversion import conversion_of
from gpubad._output.edf.copy import copy_of
from gpubad._output.edf.scaling import Scaled
from gpubad._output.repaired import Repaired
from gpubad._output.rounding import NEARLY


def write(repaired: Repaired, path: Path) -> Promise:
    width, source = WIDTHS[path.suffix.lower()], repaired.recording.source
    own_kind = isinstance(source, OneRate) and source.signals.path.suffix.lower() in WIDTHS
    draft, scaled, verbatim = (
        copy_of(repaired, width) if own_kind else (*conversion_of(repaired, width), None)
    )
    if width == 3 and not str(repaired.recording.name).lower().endswith(".bdf"):
        biosemi.fit_for_others(draft, repaired)

    def write_with(scaled: Scaled) -> Header:
        fitted, tracks = iter(scaled.signals), scaled.mended if verbatim else scaled.tracks
        signals = [own if own.holds_notes else next(fitted) for own in draft.header.signals]
        header = replace(draft.header, signals=signals)
        records.write_records(path, header, width, tracks, draft.notes, repaired.progress, verbatim)
        return header

    header = write_with(scaled)
    if scaled.revised is not None:
        hoped, scaled = scaled, scaled.revised()
        header = header if scaled.signals == hoped.signals else write_with(scaled)
    return Promise(
        partial(records.read_back, path),
        *records.names_and_units(header),
        scaled.tracks,
        draft.events,
        draft.start,
        draft.placement,
        scaled.steps,
        NEARLY,
        scaled.verbatim,
        draft.losses + scaled.losses,
        draft.remarks + scaled.notes,
        draft.clock,
        is_copy=own_kind,
        shortcut=verbatim and (scaled.mended, partial(verbatim.compare, path)),
    )
