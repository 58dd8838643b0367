"""Files are written whole or not at all."""

import os
import shutil
import threading
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

PathLike = str | os.PathLike[str]
# Small files are done before the first flush.
_FLUSH_SECONDS = 0.1
# Bytes. For longer writes Linux takes huge pages, which a virtual machine is slow to come by.
_PIECE = 1 << 20


def need_folder(folder: Path, for_file: PathLike) -> None:
    if not folder.is_dir():
        raise FileNotFoundError(f"Cannot write {for_file}: the folder {folder} does not exist.")


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Write beside the target, then rename over it."""
    target = Path(path)
    if target.is_symlink():
        target = target.resolve()
    need_folder(target.parent, path)
    draft = target.with_name(f".{uuid.uuid4().hex}.gpubad-draft")
    try:
        with open(draft, "xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(folder: Path) -> None:
    """Remove what a killed process left half written."""
    for draft in folder.glob(".*.gpubad-draft"):
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)


def flush_files(folder: Path) -> None:
    for draft in list(folder.iterdir()):
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())


@contextmanager
def flushed_meanwhile(folder: Path) -> Iterator[None]:
    """The disk takes the folder's files as they grow, which leaves little to wait for later."""

    def keep_flushing() -> None:
        # On Windows, a file that is open could not be renamed by its writer.
        while os.name == "posix" and not done.wait(_FLUSH_SECONDS):
            with suppress(FileNotFoundError):
                flush_files(folder)

    done = threading.Event()
    with ThreadPoolExecutor(1) as disk:
        flushing = disk.submit(keep_flushing)
        try:
            yield
        finally:
            done.set()
    flushing.result()  # a disk's error is told once, so it must not be lost here


def write_in_pieces(file: BinaryIO, content: Any) -> None:
    """Of anything that has contiguous bytes."""
    view = memoryview(content).cast("B")
    for first in range(0, len(view), _PIECE):
        file.write(view[first : first + _PIECE])


@contextmanager
def drafts_beside(target: Path, spared: Sequence[Path] = ()) -> Iterator[Path]:
    """A folder for writers that make several files. If all goes well, its files replace those
    beside `target`, which comes last; none may be one of the files `spared`."""
    need_folder(target.parent, target)
    folder = target.with_name(f".{uuid.uuid4().hex}.gpubad-draft")
    folder.mkdir()
    try:
        yield folder
        drafts = sorted(folder.iterdir(), key=lambda draft: draft.name == target.name)
        for draft in drafts:
            refuse_to_replace(target.with_name(draft.name), spared)
        flush_files(folder)
        for draft in drafts:
            os.replace(draft, target.with_name(draft.name))
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def refuse_to_replace(target: Path, spared: Sequence[Path]) -> None:
    if target.exists() and any(own.exists() and target.samefile(own) for own in spared):
        raise ValueError(f"Writing {target} would replace the input. Choose another name.")
