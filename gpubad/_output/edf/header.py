"""A header for a recording from another format: the records' size, the date and the subject."""

import re
from datetime import date, datetime
from typing import Any

import numpy as np

from gpubad._input.edf.header import Header
from gpubad._output.events import HARMLESS_DRIFT
from gpubad._output.wording import in_ascii

VERSIONS = {2: b"0", 3: b"\xffBIOSEMI"}
CONTINUOUS = {2: b"EDF+C", 3: b"BDF+C"}
YEARS = range(1985, 2085)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DATE = rb"(X|\d\d-[A-Z]{3}-\d{4})"
# Eight characters hold a record's length to six decimals, below ten seconds.
_DECIMALS, _LONGEST_SECONDS = 6, 9.9
# EDFlib refuses larger records. Shorter ones waste space, which matters once there are many.
_LARGEST_BYTES, _SHORT_SECONDS, _MANY = 10_000_000, 0.1, 100_000


def record_layout(sfreq: float, total: int, bytes_a_sample: int) -> tuple[int, bytes]:
    """Samples a record, and its length: for the exact rate if that can be, then for no added
    samples, and then for about a second."""
    most = min(_LONGEST_SECONDS * sfreq, _LARGEST_BYTES / bytes_a_sample)
    counts = np.arange(1, max(int(most), 1) + 1)
    seconds = np.maximum(np.round(counts / sfreq, _DECIMALS), 10.0**-_DECIMALS)
    error, added = np.abs(counts / seconds / sfreq - 1), -total % counts
    short = seconds < _SHORT_SECONDS
    preferences = (
        short & (total / counts > _MANY),
        error > 1e-14,
        np.maximum(error * total, HARMLESS_DRIFT),
        added > 0,
        counts / seconds != sfreq,
        short,
        added,
        np.abs(np.log(seconds)),
    )
    best = np.lexsort(preferences[::-1])[0]
    return int(counts[best]), np.format_float_positional(seconds[best], trim="-").encode()


def new_header(info: Any, start: datetime | None, width: int) -> Header:
    """Without records or signals. `start` keeps its time of day even if its year is not held."""
    dated = start is not None and start.year in YEARS
    day = start if start is not None and dated else date(YEARS[0], 1, 1)
    return Header(
        VERSIONS[width],
        _patient(info["subject_info"] or {}),
        f"Startdate {_day(day) if dated else 'X'} X X X".encode(),
        f"{day:%d.%m.%y}".encode(),
        f"{start:%H.%M.%S}".encode() if start else b"00.00.00",
        CONTINUOUS[width],
        0,
        b"1",
        [],
    )


def _day(day: date) -> str:
    return f"{day.day:02}-{_MONTHS[day.month - 1]}-{day.year:04}"


def _patient(subject: Any) -> bytes:
    def word(text: Any) -> str:
        return "_".join(in_ascii(str(text or "")).split()) or "X"

    born = subject.get("birthday")
    names = (subject.get(f"{part}_name") for part in ("first", "middle", "last"))
    fields = [
        word(subject.get("his_id"))[:24],
        {1: "M", 2: "F"}.get(subject.get("sex"), "X"),
        _day(date(*born) if isinstance(born, tuple) else born) if born else "X",
        word(" ".join(filter(None, names)))[:40],
        *(f"{key}={subject[key]:g}" for key in ("hand", "weight", "height") if subject.get(key)),
    ]
    while len(" ".join(fields)) > 80:
        fields.pop()
    return " ".join(fields).encode()


def may_be_plus(header: Header) -> bool:
    """Strict readers refuse an EDF+ whose subject and recording are free text."""
    patient = re.match(rb"\S+ [FMX] " + _DATE + rb" \S", header.patient)
    return bool(patient and re.match(rb"Startdate " + _DATE + rb" \S+ \S+ \S", header.recording))
