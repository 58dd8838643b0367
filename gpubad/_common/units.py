"""Channel types and physical units."""

import re

from gpubad._common.checks import check_choice

MEG_TYPES = ("mag", "grad")
CONTACT_TYPES = ("seeg", "ecog", "dbs")
DATA_TYPES = ("eeg", *MEG_TYPES, *CONTACT_TYPES, "csd")

# unit: (SI units per unit, the channel type that it implies)
_UNITS = {
    "V": (1.0, "eeg"),
    "mV": (1e-3, "eeg"),
    "uV": (1e-6, "eeg"),
    "nV": (1e-9, "eeg"),
    "T": (1.0, "mag"),
    "pT": (1e-12, "mag"),
    "fT": (1e-15, "mag"),
    "T/m": (1.0, "grad"),
    "fT/cm": (1e-13, "grad"),
}


_VOLTAGES = {
    "V": "v|volts?",
    "mV": "mv|millivolts?",
    # The micro sign, Greek mu, and both as they look when UTF-8 or Shift JIS is read as Latin-1.
    "uV": "(u|µ|μ|âµ|î¼|\x83ê)v|microv(olts?)?",
    "nV": "nv|nanovolts?",
}


def voltage_named(text: str) -> str | None:
    """The unit of voltage that a file means by `text`, if any."""
    word = text.strip(" \0").lower()
    return next(
        (unit for unit, spellings in _VOLTAGES.items() if re.fullmatch(spellings, word)), None
    )


def parse_units(units: str) -> tuple[float, str]:
    """SI units per data unit, and the channel type that the unit implies."""
    spelled = str(units).replace("µ", "u").replace("μ", "u")
    check_choice("units", spelled, _UNITS)
    return _UNITS[spelled]


def units_of(si_per_unit: float, ch_type: str) -> str | None:
    """The inverse of `parse_units`."""
    kind = ch_type if ch_type in MEG_TYPES else "eeg"
    return next((name for name, own in _UNITS.items() if own == (si_per_unit, kind)), None)


def plausible_amplitudes(ch_type: str) -> tuple[float, float]:
    """The range in SI units that a typical channel's amplitude does not leave."""
    return (1e-15, 1e-7) if ch_type in MEG_TYPES else (1e-7, 2e-3)


def from_volts(amplitude: float, ch_type: str) -> float:
    """An EEG threshold for any channel type: 1 µV stands for 1 fT or 1 fT/cm."""
    return amplitude * {"mag": 1e-9, "grad": 1e-7}.get(ch_type, 1.0)
