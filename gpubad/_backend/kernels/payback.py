"""Decides when a CPU kernel is worth what it takes to load, or to compile the first time.

A kernel is taken up once the time that it would have saved this process, the job in hand
included, exceeds that cost. Waiting so never costs more than twice the best choice in hindsight.
"""

import os
import sys
from collections import Counter
from functools import cache
from pathlib import Path
from typing import NamedTuple


class Terms(NamedTuple):
    #: Saved for each sample of a recording.
    nanoseconds: float
    compile_seconds: float


# Rough figures for two cores; only their order of magnitude matters.
_IMPORT_SECONDS, _LOAD_SECONDS = 0.4, 0.02
_TERMS = {
    "numba_consensus": Terms(150, 4.0),
    "numba_spreads": Terms(25, 2.0),
    "numba_convolve": Terms(15, 3.0),
    "numba_neighbors": Terms(12, 0.6),
    "numba_median": Terms(4, 0.5),
    "numba_departures": Terms(4, 1.0),
    "numba_shapes": Terms(4, 1.0),
    "numba_detrend": Terms(3, 0.5),
    "numba_vecdot": Terms(3, 0.3),
    "numba_thinned": Terms(3, 0.4),
    "numba_smallest": Terms(2, 0.4),
    "numba_centre": Terms(1, 0.4),
}
_samples_seen = Counter[str]()
_taken_up: set[str] = set()


@cache
def _is_compiled(kernel: str) -> bool:
    folder = os.environ.get("NUMBA_CACHE_DIR")
    if folder:
        return any(Path(folder).glob(f"*/{kernel}.*.nbi"))
    return any(Path(__file__).with_name("__pycache__").glob(f"{kernel}.*.nbi"))


# SciPy's FFT takes a tenth of a second to import, which it makes up for over this many samples.
_FFT_REPAYS = 10_000_000


class Ledger:
    """One job's account: it is credited once to each kernel that it could have used."""

    def __init__(self, samples: int = 0, *, eager: bool = False) -> None:
        self._samples, self._eager = samples, eager
        self._decided: dict[str, bool] = {}
        _samples_seen["fft"] += samples
        self.fast_fft = "scipy.fft" in sys.modules or _samples_seen["fft"] >= _FFT_REPAYS

    def repays(self, kernel: str) -> bool:
        if kernel not in self._decided:
            _samples_seen[kernel] += self._samples
            terms = _TERMS[kernel]
            cost = _LOAD_SECONDS if _is_compiled(kernel) else terms.compile_seconds
            cost += _IMPORT_SECONDS * ("numba" not in sys.modules)
            if self._eager or _samples_seen[kernel] * terms.nanoseconds * 1e-9 >= cost:
                _taken_up.add(kernel)
            self._decided[kernel] = kernel in _taken_up
        return self._decided[kernel]
