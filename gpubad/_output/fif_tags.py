"""What MNE's FIF writer cannot do, done to its files afterwards."""

import gzip
import mmap
import os
import re
import shutil
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

# A tag is its kind, type, size and successor, and then its data.
_TAG = struct.Struct(">4i")
_BLOCK_START, _BLOCK_END, _ANNOTATIONS, _DOUBLE = 104, 105, 3810, 5
_ONSETS, _ENDS = 3568, 3569
_LINKED_FILE, _SAMPLES = 118, 300
# A time must stay this many samples from the middle between two, to be rounded as before.
_SAFE = 0.49
#: The size of a part, which FIF limits.
PART_BYTES = 2**31


def store_onsets_exactly(path: Path, notes: Any, sfreq: float) -> None:
    """MNE stores onsets in float32, which after 2**23 samples no longer tells one from the next.
    Where that would move an event they become float64, which MNE reads as well."""
    times = {_ONSETS: notes.onset, _ENDS: notes.onset + notes.duration}
    exact = np.concatenate(list(times.values()))
    rounded = exact.astype(np.float32).astype(float)
    if np.all(np.abs(rounded * sfreq - np.round(exact * sfreq)) < _SAFE):
        return
    inside = False
    with _rewritten(path) as (source, target):
        while times:
            kind, form, size, successor = _TAG.unpack(source.read(_TAG.size))
            data = source.read(size)
            if kind in (_BLOCK_START, _BLOCK_END):
                inside = kind == _BLOCK_START and int.from_bytes(data) == _ANNOTATIONS
            elif inside and kind in times:
                form, data = _DOUBLE, times.pop(kind).astype(">f8").tobytes()
            target.write(_TAG.pack(kind, form, len(data), successor) + data)


def link_by_name(part: Path) -> None:
    """MNE links a later part to the one before by its whole path, with the user's folders."""
    kind = 0
    with _rewritten(part, same_size=True) as (source, target):
        while kind not in (_LINKED_FILE, _SAMPLES):
            kind, form, size, successor = _TAG.unpack(source.read(_TAG.size))
            data = source.read(size)
            if kind == _LINKED_FILE and os.sep.encode() in data:
                data = b"." + data.rpartition(os.sep.encode())[2].rjust(size - 1, b"/")
            target.write(_TAG.pack(kind, form, len(data), successor) + data)


@contextmanager
def _rewritten(path: Path, same_size: bool = False) -> Iterator[tuple[Any, Any]]:
    """To read from and to write to. What is left unread stays."""
    if same_size and path.suffix != ".gz":
        with open(path, "rb") as source, open(path, "rb+") as target:
            yield source, target
        return
    opener: Any = gzip.open if path.suffix == ".gz" else open
    draft = path.with_name("rewritten.part")
    with opener(path, "rb") as source, opener(draft, "wb") as target:
        yield source, target
        shutil.copyfileobj(source, target)
    os.replace(draft, path)


def later_part(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}-{number}")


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
