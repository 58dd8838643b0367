"""The header of an EDF or BDF file, field by field as it is stored."""

from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

#: Bytes a sample.
WIDTHS = {".edf": 2, ".bdf": 3}
NOTE_LABELS = {2: b"EDF Annotations", 3: b"BDF Annotations"}
_FILE_FIELDS = (8, 80, 80, 8, 8, 8, 44, 8, 8, 4)
_SIGNAL_FIELDS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)


def number(field: bytes) -> Decimal:
    """Some writers pad with zero bytes, or use a decimal comma."""
    return Decimal(field.split(b"\0")[0].decode("latin-1").strip().replace(",", "."))


class Signal(NamedTuple):
    label: bytes
    transducer: bytes
    unit: bytes
    physical_min: bytes
    physical_max: bytes
    digital_min: bytes
    digital_max: bytes
    filters: bytes
    per_record: bytes
    reserved: bytes = b""

    @property
    def name(self) -> str:
        return self.label.strip().decode("latin-1")

    @property
    def samples(self) -> int:
        return int(number(self.per_record))

    @property
    def holds_notes(self) -> bool:
        return self.label.strip() in NOTE_LABELS.values()

    def scaling(self) -> tuple[float, float]:
        """The step, and the value of a stored zero. As in MNE, an empty range counts as 1."""
        low, high, first, last = (float(number(field)) for field in self[3:7])
        step = ((high - low) or 1.0) / ((last - first) or 1.0)
        return step, low - first * step


@dataclass(frozen=True)
class Header:
    version: bytes
    patient: bytes
    recording: bytes
    date: bytes
    time: bytes
    #: Begins with EDF+C for a continuous file with annotations, and EDF+D for a paused one.
    kind: bytes
    records: int
    duration: bytes
    signals: list[Signal]
    #: The count of records as a file spelled it, since some pad it on the left.
    spelled: bytes = b"0"

    @classmethod
    def read(cls, path: Path) -> "Header":
        with open(path, "rb") as file:
            *head, _, kind, records, duration, count = (file.read(size) for size in _FILE_FIELDS)
            each = range(int(number(count)))
            columns = [[file.read(size) for _ in each] for size in _SIGNAL_FIELDS]
        version, patient, recording, date, time = head
        signals = [Signal(*fields) for fields in zip(*columns, strict=True)]
        total = int(number(records))
        return cls(version, patient, recording, date, time, kind, total, duration, signals, records)

    @property
    def size(self) -> int:
        return 256 * (len(self.signals) + 1)

    @property
    def seconds(self) -> Decimal:
        """Of a record. As in MNE, none counts as 1."""
        return number(self.duration) or Decimal(1)

    def record_bytes(self, width: int) -> int:
        return width * sum(signal.samples for signal in self.signals)

    def to_bytes(self) -> bytes:
        own = [self.version, self.patient, self.recording, self.date, self.time, b"%d" % self.size]
        records = self.spelled if number(self.spelled) == self.records else b"%d" % self.records
        own += (self.kind, records, self.duration, b"%d" % len(self.signals))
        fields = [*zip(own, _FILE_FIELDS, strict=True)]
        for column, size in enumerate(_SIGNAL_FIELDS):
            fields += [(signal[column], size) for signal in self.signals]
        if long := [field for field, size in fields if len(field) > size]:
            raise ValueError(f"The header has no room for {long[0]!r}. Write a .fif file.")
        return b"".join(field.ljust(size) for field, size in fields)
