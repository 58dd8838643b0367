"""NumPy's .npy, which is mapped, and .npz, whose arrays are measured before any is inflated."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._backend import backend_of
from gpubad._common.limits import MAX_CHANNELS, MAX_SIDECAR_BYTES
from gpubad._input.arrays import check_shape
from gpubad._input.table import Table

# The arrays that describe the samples, and the names that each may have.
_DESCRIPTIONS = {
    "sfreq": ("sfreq", "fs", "srate"),
    "ch_names": ("ch_names", "channels"),
    "positions": ("positions", "pos"),
    "units": ("units",),
}


def read_numpy(path: Path) -> Table:
    with _reading(path):
        content = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(content, np.ndarray):
        return Table(content)
    with content:
        return _read_archive(path, content)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"Cannot read {path}: it is truncated, or not a NumPy file of plain arrays."
        ) from error


def _read_archive(path: Path, archive: Any) -> Table:
    with _reading(path):
        members = (name for name in archive.zip.namelist() if name.endswith(".npy"))
        headers = {name.removesuffix(".npy"): _header(archive, name) for name in members}

    def load(name: str, limit: int) -> np.ndarray:
        shape, dtype = headers.pop(name)
        if (size := math.prod(shape) * dtype.itemsize) > limit:
            raise ValueError(
                f"Cannot read {path}: its array {name!r} takes {size:,} bytes, and there is room "
                f"for {limit:,}. Large samples belong in an .npy file, which is read in parts."
            )
        with _reading(path):
            return np.asarray(archive[name])

    said = {
        key: load(found[0], MAX_SIDECAR_BYTES)
        for key, names in _DESCRIPTIONS.items()
        if (found := [name for name in names if name in headers])
    }
    tables = [name for name, (shape, _) in headers.items() if len(shape) in (2, 3)]
    if "data" not in tables and len(tables) != 1:
        raise ValueError(
            f"Cannot read {path}: name the samples' array 'data'; it has {list(headers)}."
        )
    if "sfreq" in said and said["sfreq"].size != 1:
        raise ValueError(f"Cannot read {path}: its sfreq must be one number.")
    name = "data" if "data" in tables else tables[0]
    shape = headers[name][0]
    if shape[-2] > MAX_CHANNELS:
        check_shape(shape)
    return Table(
        load(name, backend_of(None).free_memory()),
        said["ch_names"].astype(str).tolist() if "ch_names" in said else None,
        float(said["sfreq"].item()) if "sfreq" in said else None,
        str(said["units"]) if "units" in said else None,
        said.get("positions"),
    )


def _header(archive: Any, member: str) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    with archive.zip.open(member) as file:
        is_first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            file
        )
    return shape, dtype
