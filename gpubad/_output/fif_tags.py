"""Two things that MNE's FIF writer cannot do, done to its files afterwards."""

import gzip
import mmap
import os
import re
import shutil
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

# A tag is its kind, type, size and successor, and then its data.
_TAG = struct.Struct(">4i")
_BLOCK_START, _BLOCK_END, _ANNOTATIONS, _DOUBLE = 104, 105, 3810, 5
_ONSETS, _ENDS = 3568, 3569
# A time must stay this many samples from the middle between two, to be rounded as before.
_SAFE = 0.49


def store_onsets_exactly(path: Path, notes: Any, sfreq: float) -> None:
    """MNE stores onsets in float32, which after 2**23 samples no longer tells one from the next.
    Where that would move an event they become float64, which MNE reads as well."""
    times = {_ONSETS: notes.onset, _ENDS: notes.onset + notes.duration}
    exact = np.concatenate(list(times.values()))
    rounded = exact.astype(np.float32).astype(float)
    if np.all(np.abs(rounded * sfreq - np.round(exact * sfreq)) < _SAFE):
        return
    opener: Any = gzip.open if path.suffix == ".gz" else open
    draft, inside = path.with_name("exact.part"), False
    with opener(path, "rb") as source, opener(draft, "wb") as target:
        while times:
            kind, form, size, successor = _TAG.unpack(source.read(_TAG.size))
            data = source.read(size)
            if kind in (_BLOCK_START, _BLOCK_END):
                inside = kind == _BLOCK_START and int.from_bytes(data) == _ANNOTATIONS
            elif inside and kind in times:
                form, data = _DOUBLE, times.pop(kind).astype(">f8").tobytes()
            target.write(_TAG.pack(kind, form, len(data), successor) + data)
        shutil.copyfileobj(source, target)
    os.replace(draft, path)


def first_part(path: Path) -> Path:
    """`path`, or the first of the parts that BIDS names otherwise."""
    split = path.with_name(re.sub(r"_desc-(?=[^_]+_[^_]+$)", "_split-01_desc-", path.name))
    return split if split.exists() and not path.exists() else path


def save_with_bids_splits(save: Callable[..., Any], path: Path) -> None:
    """BIDS wants ``split`` before ``desc``, and MNE puts it before the last underscore. So the
    parts are saved without that underscore, and get it back in their names and in their links."""
    head, suffix = path.name.rsplit("_", 1)
    stand_in, ending = (f"{head.rsplit('_', 1)[1]}{mark}{suffix}".encode() for mark in "~_")
    save(path.with_name(f"{head}~{suffix}"), split_naming="bids")
    parts = list(path.parent.glob(f"*~{suffix}"))
    for part in parts:
        if len(parts) > 1:
            with open(part, "rb+") as file, mmap.mmap(file.fileno(), 0) as content:
                # The link to the part before lies ahead of the samples, and the other after them.
                for at in {content.find(stand_in), content.rfind(stand_in)} - {-1}:
                    content[at : at + len(ending)] = ending
        part.rename(part.with_name(part.name.replace(f"~{suffix}", f"_{suffix}")))
