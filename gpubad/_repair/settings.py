"""Repair settings from the ``bad_channels:`` section of a YAML file."""

import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from gpubad._common.checks import suggest
from gpubad._common.errors import one_line
from gpubad._common.limits import MAX_SETTINGS_BYTES
from gpubad._common.writing import PathLike
from gpubad._input.text import decoding
from gpubad._repair.decide.plan import RepairSettings

_SECTION = "bad_channels"
_THRESHOLDS = ("moderate", "severe")
_TYPES = {item.name: type(item.default) for item in fields(RepairSettings)}
_KEYS = (*(name for name in _TYPES if name not in _THRESHOLDS), "clustering_thresholds")
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def load_settings(source: PathLike | Mapping[str, Any]) -> RepairSettings:
    """Read repair settings from a YAML file, or from the mapping that one holds.

    Only the ``bad_channels:`` section is read; the rest may belong to another tool. An unknown
    key in it is an error that suggests the nearest known one.
    """
    where = "the settings" if isinstance(source, Mapping) else os.fspath(source)
    document = source if isinstance(source, Mapping) else _parse(Path(source))
    try:
        if not isinstance(document, Mapping) or _SECTION not in document:
            found = [str(key) for key in document] if isinstance(document, Mapping) else []
            near = next((key for key in found if suggest(key, [_SECTION])), None)
            hint = f" Did you mean {_SECTION!r} for {near!r}?" if near else ""
            raise ValueError(f"there is no {_SECTION}: section.{hint}")
        stray = [key for key in document if key in _KEYS and key != "enabled"]
        if stray:
            raise ValueError(f"{stray[0]} must be indented under {_SECTION}:.")
        values = _section(_SECTION, document[_SECTION], _KEYS)
        values |= _section(
            "clustering_thresholds", values.pop("clustering_thresholds", None), _THRESHOLDS
        )
        return RepairSettings(**{key: _typed(key, value) for key, value in values.items()})
    except (TypeError, ValueError) as error:
        raise ValueError(f"In {where}: {error}") from error


def _parse(path: Path) -> Any:
    import yaml

    class Loader(yaml.BaseLoader):
        """Keeps every value as text, so that 010 is not 8, and refuses a key given twice."""

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            keys = [key.value for key, _ in node.value if isinstance(key.value, str)]
            if len(set(keys)) < len(keys):
                twice = next(key for key in keys if keys.count(key) > 1)
                raise yaml.YAMLError(f"{twice} is given twice")
            mapping = super().construct_mapping(node, deep)
            merged = mapping.pop("<<", {})
            return {**merged, **mapping} if isinstance(merged, dict) else {"<<": merged, **mapping}

    text = decoding.read_text(path, MAX_SETTINGS_BYTES)
    try:
        return yaml.load(text.expandtabs(4), Loader)
    except (yaml.YAMLError, RecursionError) as error:
        hint = "Indent with spaces, not tabs. " if "\n\t" in text else ""
        raise ValueError(f"{path} is not valid YAML. {hint}{one_line(error)[:300]}") from error


def _section(name: str, content: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    if content in (None, ""):
        return {}
    if not isinstance(content, Mapping):
        raise ValueError(f"{name} must hold indented `key: value` lines, such as {keys[0]}.")
    for key in content:
        if key not in keys:
            raise ValueError(
                f"unknown key {key!r} under {name}.{suggest(key, keys)} Known: {', '.join(keys)}."
            )
    return dict(content)


def _typed(key: str, value: Any) -> Any:
    if isinstance(value, list | dict):
        raise ValueError(f"{key} takes a single value.")
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    if _TYPES[key] is bool:
        return _WORDS.get(word, value)
    number = decoding.parse_number(word.removesuffix("%").strip() if key in _THRESHOLDS else word)
    if _TYPES[key] is str or number is None or word in decoding.MISSING:
        return word
    return int(number) if _TYPES[key] is int and number.is_integer() else number
