"""The package's warning category, and optional imports that explain themselves."""

import importlib
import os
import sys
import warnings
from types import FrameType, ModuleType

_PACKAGE_DIR = os.path.dirname(os.path.dirname(__file__)) + os.sep


class GpubadWarning(UserWarning, RuntimeWarning):
    """The category of every warning that gpubad issues."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_DIR):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GpubadWarning, stacklevel=level)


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
