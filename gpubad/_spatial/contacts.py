"""Tells intracranial contacts, which clinical files usually store as plain EEG, by their names."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from gpubad._common.units import CONTACT_TYPES
from gpubad._spatial.geometry import is_placed

# A shaft, strip or grid has a few letters or a primed one, and numbers its contacts.
_CONTACT = re.compile(r"(?:(?:EEG|POL) )?([A-Z]{2,6}|[A-Z]+') ?\d+(?:-.*)?")
# These number an amplifier's inputs, or rows on the scalp.
_NO_SHAFT = re.compile(
    r"E[A-Z]G|CH(AN)?|AUX|BIP|DC|EXT?|ADC?|(AF|F[CFPT]|C[CP]|TP|P[OP]|OI)[CFOPT]?"
)
_FEWEST_SHAFTS, _FEWEST_CONTACTS = 2, 4


def is_intracranial(ch_type: str, names: Sequence[str], positions: np.ndarray) -> bool:
    if ch_type != "eeg" or is_placed(positions).any():
        return ch_type in CONTACT_TYPES
    stems = (_CONTACT.fullmatch(name.strip().upper()) for name in names)
    shafts = Counter(found[1] for found in stems if found and not _NO_SHAFT.fullmatch(found[1]))
    return sum(count >= _FEWEST_CONTACTS for count in shafts.values()) >= _FEWEST_SHAFTS
