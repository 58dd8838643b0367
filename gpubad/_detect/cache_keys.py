"""Tells whether the files or the options have changed since a result was stored."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gpubad._backend import is_array, to_numpy
from gpubad._common.version import __version__
from gpubad.criteria._auto import model_hash


def files_key(files: Sequence[Path]) -> list[list[Any]]:
    return [[file.name, file.stat().st_size, file.stat().st_mtime_ns] for file in files]


def options_key(options: Mapping[str, Any]) -> str:
    def spelled(value: Any) -> Any:
        if is_array(value):
            return to_numpy(value).tolist()
        if hasattr(value, "get_positions"):
            return value.get_positions()
        return (
            os.fspath(value)
            if isinstance(value, os.PathLike)
            else [type(value).__qualname__, getattr(value, "__dict__", None) or repr(value)]
        )

    positions = options.get("positions")
    is_file = isinstance(positions, str | os.PathLike) and Path(positions).is_file()
    stamp = hashlib.sha256(Path(str(positions)).read_bytes()).hexdigest() if is_file else None
    placed = {**options, "positions": stamp} if is_file else options  # wherever the file lies
    return json.dumps([__version__, model_hash(), sorted(placed.items())], default=spelled)
