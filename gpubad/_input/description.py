"""What the user says about the data, beside the data itself."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

#: A stand-in sampling rate, for work that does not depend on it.
ANY_RATE = 1000.0


@dataclass(frozen=True)
class Description:
    """What the user says about the data; see `gpubad.detect`."""

    sfreq: float | None = None
    positions: Any = None
    ch_names: Any = None
    ch_types: Any = None
    picks: Any = None
    bads: Any = ()
    reference: Any = None
    units: str | None = None
    reader_options: Mapping[str, Any] | None = None

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Description":
        """From keywords for `gpubad.detect`, ignoring those that are about the detection."""
        return cls(
            **{item.name: options[item.name] for item in fields(cls) if item.name in options}
        )
