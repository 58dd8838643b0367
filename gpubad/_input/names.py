"""What channel names say: standard electrode sites, and sensors that are not EEG."""

import re
from collections.abc import Sequence

_PREFIX = re.compile(r"^(eeg|raw)[\s._:-]+")
_REFERENCE_SUFFIX = re.compile(r"[\s_:-]+(ref|le|re|avg|av|car|ar|cle|a1|a2|m1|m2|a1a2|m1m2)$")
_UNIT_SUFFIX = re.compile(r"\s*[(\[].*[)\]]$")
_AUXILIARY = {
    "eog": r"eog|^[hv]eo[lrgu]?$|^[lr]oc$|^eye",
    "ecg": r"e[ck]g",
    "emg": r"emg|^chin",
    "stim": r"^sti(m|\b|\d)|trig|^status|marker|^event|^photic|^dc\s?\d|annotation",
    "accelerometer": r"acce?l|^acc([\s._-]?[xyz\d]|$)|^[xyz][\s_-]?(acc|dir|axis)|gyro|^mot\b",
    "misc": (
        r"^resp|^gsr|^eda\b|^temp(erature)?(\b|\d)|^ppg|pleth|^spo2|^sao2|^pulse|^ergo|^erg\d|\baux|^misc|"
        r"^analog|^digital|^not used|^other|^battery|^airflow|^hr$"
    ),
}


def site_key(name: str) -> str:
    """A name reduced to its electrode site: ``EEG Fp1-REF`` and ``FP1.`` both give ``fp1``."""
    key = _UNIT_SUFFIX.sub("", name.strip().lower()).strip(". ")
    return _REFERENCE_SUFFIX.sub("", _PREFIX.sub("", key)).strip(". ")


def auxiliary_kinds(names: Sequence[str]) -> dict[int, str]:
    """The channels whose names say that they record no brain signal, with what they record."""
    keys = [name.strip().lower().replace("_", " ") for name in names]
    kinds = {}
    for row, key in enumerate(keys):
        kind = next((kind for kind, pattern in _AUXILIARY.items() if re.search(pattern, key)), None)
        if kind is not None:
            kinds[row] = kind
    # BioSemi calls its external inputs EXG1 to EXG8, but OpenBCI calls all its EEG that.
    external = [row for row, key in enumerate(keys) if key.startswith("exg") and row not in kinds]
    if 2 * len(external) < len(keys) - len(kinds):
        kinds |= dict.fromkeys(external, "external")
    return kinds


def looks_like_banks(keys: Sequence[str], known: Sequence[bool]) -> bool:
    """Whether names such as C3 are an amplifier's bank and pin, not sites of the 10-20 system."""
    strays = [key for key, site in zip(keys, known, strict=True) if not site]
    return sum(re.fullmatch(r"[a-hj-z]\d+", key) is not None for key in strays) >= 3
