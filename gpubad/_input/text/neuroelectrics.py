"""The .info file that describes the unnamed columns of a Neuroelectrics .easy table."""

import re
from pathlib import Path

from gpubad._common.limits import MAX_SIDECAR_BYTES
from gpubad._input.text import decoding

# Time in milliseconds since 1970 has this many digits.
_STAMP_DIGITS = 13
# The devices have 8, 20 or 32 channels, and may add three of acceleration.
_CHANNELS, _AXES = (8, 20, 32), ["Accel X", "Accel Y", "Accel Z"]


def easy_header(path: Path, first_row: list[str]) -> tuple[list[str] | None, list[str]]:
    """Names for the columns, and lines that state the rate and unit."""
    if not (first_row[-1].isdigit() and len(first_row[-1]) == _STAMP_DIGITS):
        return None, []
    sidecar, sensors = path.with_suffix(".info"), len(first_row) - 2
    text = decoding.read_text(sidecar, MAX_SIDECAR_BYTES) if sidecar.is_file() else ""
    names = re.findall(r"^\s*Channel \d+:\s*(\S+)", text, re.MULTILINE)
    if not names:
        count = sensors - len(_AXES) if sensors - len(_AXES) in _CHANNELS else sensors
        names = [f"Ch{number + 1}" for number in range(count)]
    others = sensors - len(names)
    if others < 0:
        raise ValueError(f"{sidecar} names {len(names)} channels, and {path} has only {sensors}.")
    extra = [*_AXES, *(f"Aux {number + 1}" for number in range(others))][:others]
    rates = re.findall(r"^\s*EEG (sampling rate.*)", text, re.MULTILINE | re.IGNORECASE)
    return [*names, *extra, "Marker", "Timestamp (ms)"], [*rates, "nV"]
