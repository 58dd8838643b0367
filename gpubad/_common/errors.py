"""The package's warning category, and optional imports that explain themselves."""

import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any

_PACKAGE_DIR = os.path.dirname(os.path.dirname(__file__)) + os.sep
_listener: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


class GpubadWarning(UserWarning, RuntimeWarning):
    """The category of every warning that gpubad issues."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    if listener := _listener.get():
        listener(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_DIR):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GpubadWarning, stacklevel=level)


@contextmanager
def warnings_to(listener: Callable[[str], object] = lambda message: None) -> Iterator[None]:
    """Divert this thread's `warn`. The filters are the whole process's, and stay as they are."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def without_scipys_filters() -> Iterator[None]:
    """SciPy adds two warning filters as its parts are imported, which may happen late in a program
    and on any thread. They are taken out again, and any that the program adds meanwhile stay."""
    filters: Any = warnings.filters
    before = list(filters)
    try:
        yield
    finally:
        for own in [own for own in filters if own not in before]:
            if own[2].__module__.startswith("scipy.") or "the matrix subclass" in str(own[1]):
                with suppress(ValueError):  # another thread was first
                    filters.remove(own)


def require(module: str, package: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which cannot be imported ({one_line(error)}). "
            f"Install it with: pip install {package}"
        ) from error


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split()) or type(error).__name__
