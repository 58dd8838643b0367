"""Silences MNE on one thread, and leaves the program's log level, log file and filters alone.

MNE's own `verbose=` sets a level for the whole process and puts it back later, and
`warnings.catch_warnings` does the same with the filters, so two threads undo each other. Instead,
while any thread is inside `quiet`, the logger answers each thread apart. To a quiet one it is set
to errors, at which MNE issues no warnings, and has a log file, to which MNE sends them instead.
"""

import logging
import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from gpubad._common.errors import without_scipys_filters

_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)
_users: Counter[str] = Counter()
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def quiet(logger_name: str = "mne") -> Iterator[list[str]]:
    """Yields the warnings that the library has logged on this thread. Also a decorator."""
    if logger_name == "mne":
        with without_scipys_filters():
            import mne  # noqa: F401  (it sets its logger up on import, which must not be muffled)

    logger: Any = logging.getLogger(logger_name)
    heard: list[str] = []
    with _lock:
        if not _users[logger_name]:
            logger.__class__ = _by_thread(logger.__class__)
        _users[logger_name] += 1
    token = _heard.set(heard)
    try:
        with without_scipys_filters():
            yield heard
    finally:
        _heard.reset(token)
        with _lock:
            _users[logger_name] -= 1
            if not _users[logger_name]:
                logger.__class__ = type(logger).__bases__[0]


class _NoFile(logging.NullHandler):
    _mne_file_like = True


def _for_others(name: str, stand_in: Any) -> property:
    """An attribute that a quiet thread can neither see nor set."""

    def get(logger: logging.Logger) -> Any:
        return vars(logger)[name] if _heard.get() is None else stand_in()

    def put(logger: logging.Logger, value: Any) -> None:
        if _heard.get() is None:
            vars(logger)[name] = value

    return property(get, put)


@cache
def _by_thread(usual: Any) -> Any:
    class ByThread(usual):
        level = _for_others("level", lambda: logging.ERROR)
        handlers = _for_others("handlers", lambda: [_NoFile()])

        def isEnabledFor(self, level: int) -> bool:
            if _heard.get() is None:
                return bool(usual.isEnabledFor(self, level))
            return level >= logging.WARNING

        def handle(self, record: logging.LogRecord) -> None:
            heard = _heard.get()
            if heard is None:
                usual.handle(self, record)
            else:
                heard.append(record.getMessage())

    return ByThread
