"""What a Lab Streaming Layer stream says of itself."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from gpubad._common.units import DATA_TYPES
from gpubad._input.table import Table
from gpubad._input.xdf import child, describe_stream, text
from gpubad._spatial.geometry import is_placed

# mne-lsl gives a unit as a power of ten.
_POWERS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}
# Where a position stands, by mne-lsl's convention and by XDF's.
_PLACES = (("loc", ("R0x", "R0y", "R0z")), ("location", ("X", "Y", "Z")))
# Nothing that is read lies deeper than channels, channel, location, X.
_DEPTH = 4


def decoded(read: Callable[[], str]) -> str:
    """Some programs write Latin-1, as in µV, and mne-lsl takes only UTF-8."""
    try:
        return read()
    except UnicodeDecodeError as error:
        return error.object.decode("latin-1")


def _tree(element: Any, depth: int) -> Any:
    """In the form in which pyxdf gives the header of a recorded stream."""
    branches: dict[str, list[Any]] = {}
    own = element.first_child()
    while depth and not own.empty():
        if name := decoded(own.name):
            branches.setdefault(name, []).append(_tree(own, depth - 1))
        own = own.next_sibling()
    return branches or decoded(element.first_child().value)


def header_of(stream: Any) -> Table:
    """From mne-lsl's full information. Its own reading knows few spellings, and no reference."""
    count, description = stream.n_channels, _tree(stream.desc, _DEPTH)
    table = Table(np.empty((count, 0)), sfreq=stream.sfreq)
    channels = describe_stream(table, description)
    if not any(text(own, "label") for own in channels):
        table.ch_names = [f"Ch{row + 1}" for row in range(count)]
    kinds = [text(own, "type").lower() for own in channels]
    if set(kinds) & set(DATA_TYPES) - {"eeg"}:
        table.ch_types = [kind if kind in DATA_TYPES else "misc" for kind in kinds]
    elif channels and table.units is None:
        table.units = _POWERS.get(
            text(channels[kinds.index("eeg") if "eeg" in kinds else 0], "unit")
        )
    positions = np.array([_position(own) for own in channels]).reshape(-1, 3)
    table.positions = positions if is_placed(positions).any() else None
    return table


def _position(channel: Any) -> list[float]:
    for tag, axes in _PLACES:
        with suppress(ValueError):
            place = [float(text(child(channel, tag), axis)) for axis in axes]
            if any(place) and np.isfinite(place).all():
                return place
    return [np.nan] * 3
