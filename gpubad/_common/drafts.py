"""The hidden folders in which files are made, and how they go when their process is stopped."""

import hashlib
import os
import platform
import re
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_ENDING = ".gpubad-draft"
_NAME = re.compile(r"\.(?P<host>\w+)-(?P<process>\d+)-(?P<target>\w+)-")
# No writer leaves its draft alone for this many seconds.
_FORGOTTEN = 24 * 3600

_open: set[Path] = set()


def _tag(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:8]


@contextmanager
def draft_folder(target: Path) -> Iterator[Path]:
    """Beside `target`, and for its owner's eyes alone. The name tells who is writing what."""
    parts = (_tag(platform.node()), str(os.getpid()), _tag(target.name), uuid.uuid4().hex[:12])
    folder = target.with_name(f".{'-'.join(parts)}{_ENDING}")
    try:
        _open.add(folder)
        folder.mkdir(0o700 if os.name == "posix" else 0o777)  # Windows' files would stay private
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _open.discard(folder)


def discard_open_drafts() -> None:
    """For a process that is about to end at once."""
    for folder in list(_open):
        shutil.rmtree(folder, ignore_errors=True)


def clear_abandoned_drafts(targets: Iterable[Path]) -> None:
    """Remove what killed processes left beside `targets`. Those that still run keep theirs."""
    tags: dict[Path, set[str]] = {}
    for target in targets:
        tags.setdefault(target.parent, set()).add(_tag(target.name))
    for folder, wanted in tags.items():
        for draft in folder.glob(f".*{_ENDING}"):
            with suppress(OSError):  # it has just been finished, or is another user's
                if not _is_abandoned(draft, wanted):
                    continue
                if draft.is_dir():
                    shutil.rmtree(draft)
                else:
                    draft.unlink()


def _is_abandoned(draft: Path, wanted: set[str]) -> bool:
    import psutil

    writer = _NAME.match(draft.name)
    if writer is None or time.time() - draft.stat().st_mtime > _FORGOTTEN:
        return True
    if writer["host"] != _tag(platform.node()):  # it cannot be asked, but its work is redone here
        return writer["target"] in wanted
    if int(writer["process"]) == os.getpid():  # a container gives each run the same number
        return draft.name not in {folder.name for folder in list(_open)}
    try:
        return psutil.Process(int(writer["process"])).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
