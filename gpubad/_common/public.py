"""Public names report the module that users import them from."""

import inspect
from typing import Any


def publish(namespace: dict[str, Any]) -> None:
    """For a module's `__all__`, so that `help`, reprs and pickles show no private path."""
    for name in namespace["__all__"]:
        if inspect.isclass(namespace[name]) or inspect.isfunction(namespace[name]):
            namespace[name].__module__ = namespace["__name__"]
