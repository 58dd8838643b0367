"""Which files a command may write, and who may then read them."""

import os
import stat
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from gpubad._common.checks import listing


def check_targets(
    targets: Iterable[Path],
    inputs: Iterable[Path],
    may_replace: Callable[[Path], bool] = lambda path: True,
) -> None:
    """Refuse unless each target is a file of its own, no input, and new or one to be replaced."""
    spared = {_identity(path) for path in inputs if os.path.exists(path)}
    seen: dict[object, Path] = {}
    taken = []
    for target in targets:
        identity = _identity(target)
        if identity in spared:
            raise ValueError(f"Writing {target} would replace an input. Choose another name.")
        if identity in seen:
            names = " and ".join(dict.fromkeys(map(str, (seen[identity], target))))
            raise ValueError(f"Two outputs would be the same file: {names}. Rename one.")
        if os.path.exists(target) and not target.is_file():
            raise ValueError(f"Cannot write {target}: it is a folder or a device. Name a file.")
        if os.path.lexists(target) and not may_replace(target):
            taken.append(target)
        seen[identity] = target
    if taken:
        raise FileExistsError(
            f"Nothing was written, because it would replace what is not gpubad's earlier output "
            f"for this input: {listing(taken, 4)}. Choose another name, or pass --overwrite."
        )


def _identity(path: Path) -> object:
    """Equal for two names of one file, whether it exists yet or not."""
    with suppress(OSError):
        found = path.stat()
        if found.st_ino:  # some network drives number no file
            return found.st_dev, found.st_ino
    return os.path.normcase(os.path.realpath(path))


def check_folder(target: Path) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {target}: the folder {target.parent} does not exist."
        )
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {target}: its folder is read-only.")


def limit_readers(draft: Path, target: Path, sources: Sequence[Path]) -> None:
    """Give `draft` the mode of the file that it replaces, less those who may not read a source."""
    replaced = [target.stat()] if target.is_file() else []
    models = replaced + [source.stat() for source in sources if source.exists()]
    mode = stat.S_IMODE((replaced or [draft.stat()])[0].st_mode)
    closed = [model for model in models if not model.st_mode & stat.S_IROTH]
    if (closed or replaced) and hasattr(os, "chown"):
        with suppress(OSError):  # not a group of this user's
            os.chown(draft, -1, (closed or replaced)[0].st_gid)
    group = draft.stat().st_gid
    for model in closed:
        mode &= ~stat.S_IRWXO
        if model.st_gid != group or not model.st_mode & stat.S_IRGRP:
            mode &= ~stat.S_IRWXG
    with suppress(OSError):  # a drive without modes
        draft.chmod(mode)
