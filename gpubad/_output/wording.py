"""Fits names and texts to what a format can hold, and says which were changed."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from gpubad._common.checks import listing
from gpubad._input.timeline import Event

_LOOKALIKES = str.maketrans(
    {"µ": "u", "μ": "u", "°": "deg", "–": "-", "−": "-", "’": "'", "Ω": "Ohm"}
)


def without_controls(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def in_ascii(text: str) -> str:
    letters = unicodedata.normalize("NFKD", without_controls(text).translate(_LOOKALIKES))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return plain.encode("ascii", "replace").decode()


def fitted_names(
    names: Sequence[str], fit: Callable[[str], str], longest: int | None = None
) -> tuple[list[str], list[str]]:
    """Distinct names that `fit` has passed, and what was lost."""
    taken = {name for name in names if fit(name)[:longest] == name}
    new = []
    for name in names:
        own, number = fit(name)[:longest].rstrip(), 0
        while name not in taken and (own in taken or not own):
            number += 1
            own = f"{fit(name)[: longest and longest - len(str(number)) - 1]}~{number}"
        new.append(name if name in taken else own)
        taken.add(new[-1])
    return new, changes("Channels are renamed", names, new)


def fitted_texts(
    events: Sequence[Event], fit: Callable[[str], str]
) -> tuple[list[Event], list[str]]:
    new = [event._replace(text=fit(event.text)) for event in events]
    texts = ([event.text for event in own] for own in (events, new))
    return new, changes("Annotations are reworded", *texts)


def changes(what: str, old: Sequence[str], new: Sequence[str]) -> list[str]:
    pairs = dict.fromkeys(f"{a!r} to {b!r}" for a, b in zip(old, new, strict=True) if a != b)
    return [f"{what}: {listing(pairs, 6)}."] if pairs else []


def lost_extras(events: Sequence[Event]) -> list[str]:
    keys = dict.fromkeys(key for event in events for key in event.extras)
    return [f"The annotations' extra fields are lost: {listing(keys, 6)}."] if keys else []
