"""Files are written whole or not at all."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from gpubad._common.drafts import draft_folder
from gpubad._common.targets import check_folder, check_targets, limit_readers

PathLike = str | os.PathLike[str]
# Small files are done before the first flush.
_FLUSH_SECONDS = 0.1
# Bytes. For longer writes Linux takes huge pages, which a virtual machine is slow to come by.
_PIECE = 1 << 20


def write_whole(path: Path, content: str | bytes, sources: Sequence[Path] = ()) -> None:
    """As in `drafts_beside`. A file's name need not be Unicode, and may be part of the text."""
    stored = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with drafts_beside(path, sources) as folder:
        (folder / path.name).write_bytes(stored)


def save_text(path: PathLike, text: str, sources: Sequence[Path]) -> None:
    """For the `save` methods, which write through a link."""
    write_whole(Path(path).resolve() if Path(path).is_symlink() else Path(path), text, sources)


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
def drafts_beside(
    target: Path,
    sources: Sequence[Path] = (),
    may_replace: Callable[[Path], bool] = lambda path: True,
) -> Iterator[Path]:
    """A folder to write in. If all goes well, its files replace those beside `target`, which comes
    last. They replace none of their `sources`, and are no more readable than those. A link is
    replaced, and not what it leads to."""
    check_folder(target)
    with draft_folder(target) as folder:
        yield folder
        drafts = sorted(folder.iterdir(), key=lambda draft: draft.name == target.name)
        moves = {draft: target.with_name(draft.name) for draft in drafts}
        check_targets(moves.values(), sources, may_replace)
        flush_files(folder)
        for draft, place in moves.items():
            limit_readers(draft, place, sources)
        try:
            _move(moves)
        except KeyboardInterrupt:  # the files belong together, so the rest must follow
            _move(moves)
            raise


def _move(moves: dict[Path, Path]) -> None:
    for draft, place in moves.items():
        if draft.exists():
            os.replace(draft, place)
