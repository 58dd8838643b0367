"""Drop-in replacements for the detectors of other packages."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name == "pyprep":
        return importlib.import_module("gpubad.compat.pyprep")
    raise AttributeError(f"module 'gpubad.compat' has no attribute {name!r}")
