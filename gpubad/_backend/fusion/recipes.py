"""What the translation of a formula leaves for other calls, and for later processes."""

import hashlib
import os
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend.fusion import terms
from gpubad._backend.fusion.terms import Term
from gpubad._backend.kernels import store

_PACKAGE = Path(__file__).parents[2]


class Recipe(NamedTuple):
    #: A device's own. Its `prepare(given)` gives a function of the arrays.
    kernel: Any
    guards: dict[Term, Any]
    #: How many values each reduction combines, and whether it rounds.
    reduced: set[tuple[Term, bool]]
    tables: list[np.ndarray]
    #: The dtype and the shape of each array that it makes.
    outputs: list[tuple[np.dtype, tuple[Term, ...]]]
    #: The kind of tuple or list that holds those, or None for one alone.
    form: Any

    def serves(self, given: list[Any]) -> bool:
        return all(terms.evaluate(term, given) == answer for term, answer in self.guards.items())


@cache
def _state_of_the_source() -> bytes:
    """A formula may call any function of the package."""
    digest = hashlib.sha256()
    for folder, folders, names in os.walk(_PACKAGE):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for name in sorted(own for own in names if own.endswith(".py")):
            status = os.stat(os.path.join(folder, name))
            digest.update(f"{name} {status.st_size} {status.st_mtime_ns}".encode())
    return digest.digest()


def _name(identity: str) -> str:
    digest = hashlib.sha256(f"{_PACKAGE} {np.__version__} {identity}".encode())
    return f"recipes_{digest.hexdigest()[:32]}"


def saved(identity: str) -> list[Recipe]:
    content, state = store.read(_name(identity)) or b"", _state_of_the_source()
    if content.startswith(state):
        with suppress(LookupError):  # its machine code is gone
            return list(pickle.loads(content[len(state) :]))
    return []


def save(identity: str, recipes: list[Recipe]) -> None:
    store.write(_name(identity), _state_of_the_source() + pickle.dumps(recipes))
