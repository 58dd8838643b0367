"""A BDF as other programs need it. FieldTrip opens one only if all its signals have one rate, and
EEGLAB decodes Status only if there is no annotation signal."""

from dataclasses import replace

from gpubad._input.edf.header import Header
from gpubad._output.edf.draft import Draft
from gpubad._output.repaired import Repaired

STAYS_PLAIN = (
    "The marks on bad segments and on repairs, which are in the record alone. With annotations, "
    "FieldTrip could not open a BioSemi's BDF, and EEGLAB would not find its triggers."
)


def has_status(header: Header) -> bool:
    return any(signal.name == "Status" for signal in header.signals)


def fit_for_others(draft: Draft, repaired: Repaired) -> None:
    """In place, for a BDF from another format."""
    header, timeline = draft.header, repaired.timeline
    if not draft.notes:
        return
    signals = [own for own in header.signals if not own.holds_notes]
    timed = len(timeline.recorded) > 1 or (timeline.start and timeline.start.microsecond)
    if has_status(header) and not timeline.events and not timed:
        draft.header = replace(header, kind=b"24BIT", signals=signals)
        draft.losses += [STAYS_PLAIN] * bool(repaired.marks or repaired.on_channels)
        draft.notes, draft.events = [], []
        return
    count = max(own.samples for own in signals)
    padded = [
        own._replace(per_record=b"%d" % count) if own.holds_notes else own for own in header.signals
    ]
    draft.header = replace(header, signals=padded)
    if has_status(header):
        draft.remarks.append("EEGLAB takes this file's events from its annotations, not Status.")
    longest = max(len(record) for records in draft.notes for record in records)
    if longest >= 3 * count or any(own.samples != count for own in signals):
        draft.remarks.append("FieldTrip cannot open this file, whose signals differ in rate.")
