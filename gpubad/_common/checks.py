"""Argument checks whose messages name the cause and the fix."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def check_number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    integer: bool = False,
    above: bool = False,
) -> None:
    """Require a finite number from `low` (excluded if `above`) to `high`."""
    kind, word = (numbers.Integral, "a whole number") if integer else (numbers.Real, "a number")
    if isinstance(value, bool) or not isinstance(value, kind):
        raise TypeError(f"{name} must be {word}, got {value!r}.")
    number: Any = value
    if not low <= number <= high or abs(number) == math.inf or (above and number == low):
        bounds = [f"{'above' if above else 'at least'} {low:g}"] if low > -math.inf else []
        bounds += [f"at most {high:g}"] if high < math.inf else []
        raise ValueError(f"{name} must be {' and '.join(bounds) or 'finite'}, got {value!r}.")


def check_positive(name: str, value: Any) -> None:
    check_number(name, value, 0, above=True)


def check_fraction(name: str, value: Any) -> None:
    check_number(name, value, 0, 1)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"Unknown {name} {value!r}.{suggest(value, options)} Choose from: {', '.join(options)}."
        )


def suggest(value: Any, options: Iterable[str]) -> str:
    """A sentence that offers the nearest option, or nothing."""
    by_lower = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(str(value).lower()[:200], by_lower, n=1)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Join items for a message, cut short after `most`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def as_items(value: Any) -> list[Any]:
    """A list from nothing, one item, an array or any other iterable."""
    if value is None:
        return []
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [value] if isinstance(value, str | numbers.Number) else list(value)


def resolve_indices(what: str, chosen: Any, count: int, names: Sequence[str] = ()) -> list[int]:
    """Turn names, indices, a slice or a boolean mask into distinct indices, in the given order."""
    if isinstance(chosen, slice):
        return list(range(count))[chosen]
    items = as_items(chosen)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != count:
            raise ValueError(f"{what} is a mask of length {len(items)}; it needs {count} entries.")
        return [index for index, item in enumerate(items) if item]
    by_name = {name: index for index, name in enumerate(names)}
    indices = []
    for item in items:
        if isinstance(item, str):
            if item not in by_name:
                raise ValueError(f"{what}: no channel is named {item!r}.{suggest(item, names)}")
            indices.append(by_name[item])
        else:
            check_number(f"An index in {what}", item, 0, count - 1, integer=True)
            indices.append(int(item))
    return list(dict.fromkeys(indices))


def parse_bytes(name: str, value: Any) -> int:
    """A byte count from a number or from text such as ``"1GB"`` or ``"512 MiB"``."""
    if isinstance(value, str):
        match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?)\s*(?:([kmgt])(i?))?b?", value.strip().lower())
        if match is None:
            raise ValueError(f"{name} must be a byte count or text such as '1GB', got {value!r}.")
        power = " kmgt".index(match[2] or " ")
        value = float(match[1]) * (1024 if match[3] else 1000) ** power
    check_number(name, value, 1)
    return int(value)
