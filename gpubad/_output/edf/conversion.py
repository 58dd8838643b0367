"""An EDF or BDF file from a recording in another format."""

from dataclasses import replace
from decimal import Decimal

import numpy as np

from gpubad._input.edf.header import NOTE_LABELS, Signal
from gpubad._output.description import Unit, electrodes, units
from gpubad._output.edf import header as new
from gpubad._output.edf import notes as entries
from gpubad._output.edf import scaling, triggers
from gpubad._output.edf.draft import Draft, on_records
from gpubad._output.events import converted
from gpubad._output.repaired import Repaired
from gpubad._output.rounding import Survey
from gpubad._output.tracks import Track, at_one_rate
from gpubad._output.wording import changes, fitted_names, fitted_texts, in_ascii, lost_extras

_LABEL, _UNIT = 16, 8


def conversion_of(repaired: Repaired, width: int) -> tuple[Draft, scaling.Scaled]:
    track, losses = at_one_rate(repaired)
    placed, placement, events, lost = converted(repaired, track)
    names, renamed = fitted_names(repaired.names, _label, _LABEL)
    fitted, reworded = fitted_texts(events, entries.fit_text)
    fitted = entries.one_a_channel(fitted, dict(zip(repaired.names, names, strict=True)))
    losses += lost + renamed + reworded + lost_extras(events) + triggers.cut_by_mne(repaired)

    own_units, survey = _surveyed(repaired, track)
    unit_names = [in_ascii(unit.name)[:_UNIT] for unit in own_units]
    losses += changes("Units are respelled", [unit.name for unit in own_units], unit_names)
    count, duration = new.record_layout(track.sfreq, placed.total, width * len(names))
    filters = f"HP:{repaired.info['highpass']:g}Hz LP:{repaired.info['lowpass']:g}Hz".encode()
    signals = [
        Signal(name.encode(), b"", unit.encode(), b"0", b"1", b"0", b"1", filters, b"%d" % count)
        for name, unit in zip(names, unit_names, strict=True)
    ]
    track = track.divided(np.array([unit.scale for unit in own_units]))
    scaled = scaling.anew(repaired, signals, [track], survey, width)

    start = repaired.timeline.start
    header = new.new_header(repaired.info, start, width)
    header = replace(header, duration=duration, signals=[*signals, entries.note_signal(width)])
    delay = Decimal(start.microsecond if start else 0).scaleb(-6).normalize()
    draft = on_records(header, scaled.tracks, fitted, placement, delay)
    if start and start.year not in new.YEARS:
        losses.append(f"The date is lost: EDF and BDF cannot hold the year {start.year}.")
    else:
        draft.start = start
    if start is None or start.microsecond:
        unseen = (
            "to the second alone" if start else f"as 1 January {new.YEARS[0]}, for want of a date"
        )
        draft.remarks.append(f"MNE reads the start of this file {unseen}.")
    draft.losses = losses + draft.losses
    return draft, scaled._replace(tracks=draft.tracks)


def _label(name: str) -> str:
    label = in_ascii(name).strip()
    return (
        label.replace(" ", "_")
        if label[:_LABEL].strip().encode() in NOTE_LABELS.values()
        else label
    )


def _surveyed(repaired: Repaired, track: Track) -> tuple[list[Unit], Survey]:
    """The units to write, and the values in those."""
    on_body = electrodes(repaired.recording)[repaired.kept]
    own_units = [
        unit.for_people(small) for unit, small in zip(units(repaired), on_body, strict=True)
    ]
    scales = np.array([unit.scale for unit in own_units])
    return own_units, Survey.of([track.divided(scales)], repaired)
