"""BrainVision's header and marker files, line by line, for what MNE does not pass on."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpubad._engine.recording import CUT_SHORT, Recording

COMMON, CHANNELS, MARKERS = "common infos", "channel infos", "marker infos"
BINARY = {"INT_16": "<i2", "INT_32": "<i4", "IEEE_FLOAT_32": "<f4"}
# So many markers may follow the last sample of a whole file, as when it is stopped.
_STRAY_MARKERS = 1


@dataclass
class Sections:
    """Its lines keep their endings, so that what is not changed is written back byte for byte."""

    lines: list[str]
    encoding: str = "utf-8"

    @classmethod
    def read(cls, path: Path) -> "Sections":
        content = path.read_bytes()
        for encoding in ("cp1252" if b"Codepage=ANSI" in content else "utf-8", "latin-1"):
            try:
                return cls(re.findall(r"[^\n]*\n|[^\n]+", content.decode(encoding)), encoding)
            except UnicodeDecodeError:
                continue
        raise AssertionError("Latin-1 decodes anything.")

    def to_bytes(self) -> bytes:
        return "".join(self.lines).encode(self.encoding)

    def numbers(self, section: str) -> list[int]:
        """Of the section's lines, its heading first. Whatever follows [Comment] belongs to it."""
        found, current = [], ""
        for number, line in enumerate(self.lines):
            if current != "comment" and (heading := re.fullmatch(r"\[(.*)\]", line.strip())):
                current = heading[1].lower()
            found += [number] if current == section else []
        return found

    def entries(self, section: str) -> Iterator[tuple[int, str, str]]:
        """The line, the key in lower case, and the value."""
        for number in self.numbers(section):
            if entry := re.match(r"\s*(\w+)\s*=(.*)", self.lines[number]):
                yield number, entry[1].lower(), entry[2].rstrip("\r")

    def get(self, section: str, key: str) -> str:
        return next((own.strip() for _, name, own in self.entries(section) if name == key), "")

    def change(self, number: int, value: str, key: str | None = None) -> None:
        line = self.lines[number]
        self.lines[number] = f"{key or line.partition('=')[0]}={value}{line[len(line.rstrip()) :]}"

    def put(self, section: str, key: str, value: str) -> None:
        """Change an entry, or add it after the section's last."""
        numbers = {name: number for number, name, _ in self.entries(section)}
        if key.lower() in numbers:
            self.change(numbers[key.lower()], value)
        else:
            self.add(section, [f"{key}={value}"])

    def add(self, section: str, entries: list[str]) -> None:
        ending = "\r\n" if self.lines[0].endswith("\r\n") else "\n"
        last = max((own for own in self.numbers(section) if self.lines[own].strip()), default=None)
        if last is None:
            last, entries = len(self.lines) - 1, [f"[{section.title()}]", *entries]
        self.lines[last] += "" if self.lines[last].endswith("\n") else ending
        self.lines[last + 1 : last + 1] = [entry + ending for entry in entries]


def marker_file(path: Path, header: Sections) -> Path | None:
    """As in MNE, one of the header's own name stands in for a renamed one."""
    named = header.get(COMMON, "markerfile")
    candidates = [path.parent / named, path.with_suffix(".vmrk")] if named else []
    return next((own for own in candidates if own.is_file()), None)


def stated_units(path: Path) -> dict[int, str]:
    """By row. MNE forgets those that it does not know."""
    return {
        int(number[1]) - 1: "".join(value.split(",")[3:4]).strip().replace("Â", "") or "µV"
        for _, key, value in Sections.read(path).entries(CHANNELS)
        if (number := re.fullmatch(r"ch(\d+)", key))
    }


def note_damage(recording: Recording, path: Path) -> None:
    """In place. MNE reads whatever is left of a file, and takes that for its length."""
    header, total = Sections.read(path), recording.source.shape[2]
    samples = Path(recording.inst.filenames[0])
    stated = header.get(COMMON, "datapoints")
    promised = int(stated) if stated.isdecimal() else 0
    width = np.dtype(BINARY.get(header.get("binary infos", "binaryformat"), "V0")).itemsize
    binary = width and header.get(COMMON, "dataformat") == "BINARY"
    late = recording.timeline.omitted * (promised != total)
    signs = {
        f"has {total} of its {promised} samples": promised > total,
        "ends within a sample": binary
        and samples.stat().st_size % (width * len(recording.ch_names)),
        f"ends before {late} of its markers": late > _STRAY_MARKERS,
    }
    if found := [sign for sign, holds in signs.items() if holds]:
        cause = f"{samples.name} {', and '.join(found)}"
        if header.get(COMMON, "dataorientation") == "VECTORIZED" and promised != total:
            raise ValueError(f"Cannot read {path}: it is truncated, since {cause}.")
        recording.notes.append(f"{CUT_SHORT}: {cause}.")
        recording.unread.append(recording.notes[-1])
    if header.get(COMMON, "markerfile") and marker_file(path, header) is None:
        recording.notes.append("The marker file is missing, and with it all markers.")
        recording.unread.append(recording.notes[-1])
