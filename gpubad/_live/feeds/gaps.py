"""Finds the gaps in a stream as its timestamps arrive."""

from itertools import pairwise

import numpy as np

from gpubad._input.stamps import run_starts
from gpubad._live.feeds import Delivery

# Jitter is judged from this many seconds.
_REMEMBERED = 4
# A device whose rate is a little off gains or loses up to this many seconds between chunks.
_SHORTEST = 0.02
# Late samples catch up and lost ones do not, so a gap is this many times any catching up.
_OVER_CATCHING_UP = 2.0
# What the stamps and our own clock say of a gap may differ by this many seconds.
_SLACK = 1.0


class Gaps:
    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._earlier = sfreq, np.empty(0)

    def split(self, samples: np.ndarray, stamps: np.ndarray, waited: float) -> list[Delivery]:
        """`waited` is the time since the samples before these, by our own clock."""
        period, known = 1 / self._sfreq, len(self._earlier)
        every = np.r_[self._earlier, stamps]
        self._earlier = every[-round(_REMEMBERED * self._sfreq) :]
        late = np.r_[0.0, np.diff(every) - period]
        # A clock that is set back is no measure of jitter.
        catching_up = -late[late > -_SLACK].min(initial=0)
        starts = run_starts(every, self._sfreq, max(_SHORTEST, _OVER_CATCHING_UP * catching_up))
        lost = {
            start - known: float(np.clip(late[start], period, waited + _SLACK))
            for start in starts[starts >= max(known, 1)].tolist()
        }
        # A sender that counts its samples, or has been restarted, shows no pause in its stamps.
        unexplained = waited - len(stamps) * period - sum(lost.values())
        if unexplained > _SLACK or not known:
            lost[0] = lost.get(0, 0.0) + max(unexplained, 0.0)
        edges = sorted({0, *lost, len(stamps)})
        return [Delivery(samples[:, a:b], lost.get(a, 0.0)) for a, b in pairwise(edges)]
