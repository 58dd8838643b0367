"""Names that say what a channel records, and names that only resemble electrode sites."""

import re
from collections.abc import Sequence
from functools import lru_cache

_AUXILIARY = {
    "eog": r"eog|^[hv]eo[lrgu]?$|^[lr]oc$|^eye",
    "ecg": r"e[ck]g",
    "emg": r"emg|^chin",
    "stim": r"^sti(m|\b|\d)|trig|^status|marker|^event|^photic|^dc\s?\d|annotation",
    "accelerometer": r"acce?l|^acc([\s._-]?[xyz\d]|$)|^[xyz][\s_-]?(acc|dir|axis)|gyro|^mot\b",
    "misc": (
        r"^resp|^gsr|^eda\b|^temp(erature)?(\b|\d)|^ppg|pleth|^spo2|^sao2|^pulse|^ergo|^erg\d|\baux|^misc|"
        r"^analog|^digital|^not used|^other|^battery|^airflow|^hr$|^bip\s?\d|^imp(edance)?\s?\d"
    ),
}


@lru_cache(maxsize=4096)
def _kind_of(key: str) -> str | None:
    return next((kind for kind, pattern in _AUXILIARY.items() if re.search(pattern, key)), None)


def auxiliary_kinds(names: Sequence[str]) -> dict[int, str]:
    """The channels whose names say that they record no brain signal, with what they record."""
    keys = [name.strip().lower().replace("_", " ").removeprefix("pol ") for name in names]
    kinds = {row: kind for row, key in enumerate(keys) if (kind := _kind_of(key))}
    # BioSemi calls its external inputs EXG1 to EXG8, but OpenBCI calls all its EEG that.
    external = [row for row, key in enumerate(keys) if key.startswith("exg") and row not in kinds]
    if 2 * len(external) < len(keys) - len(kinds):
        kinds |= dict.fromkeys(external, "external")
    return kinds


def looks_like_banks(keys: Sequence[str], known: Sequence[bool]) -> bool:
    """Whether names such as C3 are an amplifier's bank and pin, not sites of the 10-20 system."""
    strays = [key for key, site in zip(keys, known, strict=True) if not site]
    return sum(re.fullmatch(r"[a-hj-z]\d+", key) is not None for key in strays) >= 3
