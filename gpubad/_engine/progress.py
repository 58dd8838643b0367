"""A progress bar for long work in a terminal or a notebook, and silence elsewhere."""

import sys
import time
from typing import Any

from gpubad._backend import translations

_PATIENCE_SECONDS = 1.5
# That can take a minute on a GPU, and would pass for gpubad's usual speed.
_COMPILING = "compiling on first use"


def _is_watched() -> bool:
    if "ipykernel" in sys.modules:
        return True
    return bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """`show` is True, False, or None to appear once watched work has lasted a while."""

    def __init__(self, show: bool | None = False) -> None:
        if show not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, got {show!r}.")
        self._enabled = _is_watched() if show is None else show
        self._appears_at = time.monotonic() + (_PATIENCE_SECONDS if show is None else 0.0)
        self._bar: Any = None
        self._label = ""
        self._translations = translations()

    def begin(self, label: str) -> None:
        self._label = label
        self.advance(0.0)

    def advance(self, fraction: float) -> None:
        if not self._enabled or time.monotonic() < self._appears_at:
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = "{desc:<32}{percentage:3.0f}% |{bar}| {elapsed}{postfix}"
            self._bar = tqdm(
                desc=self._label, total=1.0, bar_format=layout, leave=False, miniters=0
            )
        self._bar.set_description_str(self._label, refresh=False)
        if translations() > self._translations:
            self._bar.set_postfix_str(_COMPILING, refresh=False)
        self._bar.update(fraction - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
