"""Keeps kernels on disk. Whatever goes wrong here only means making them again."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

_DIGEST_BYTES = 32


def _folders() -> list[Path]:
    """The one that the user names; or else one in the package, and the user's own."""
    named = os.environ.get("GPUBAD_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    if named:
        return [Path(named) / "gpubad"]
    own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    home = Path(own or os.path.expanduser("~/.cache"))
    return [Path(__file__).with_name("__pycache__"), *[home / "gpubad"] * home.is_absolute()]


def read(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            content = (folder / f"{name}.bin").read_bytes()
            digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if hashlib.sha256(code).digest() == digest:
                return code
    return None


def write(name: str, code: bytes) -> None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # The digest gives a torn file away, so nothing needs to wait for the disk.
            draft = folder / f"{name}.{os.getpid()}.draft"
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            os.replace(draft, folder / f"{name}.bin")
            return
