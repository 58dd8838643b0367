"""What `gpubad watch` takes its samples from."""

from typing import NamedTuple, Protocol

import numpy as np

from gpubad._live.present import Describe

#: A feed keeps this many seconds for a reader that is busy. What is older is lost.
BACKLOG_SECONDS = 20


class Delivery(NamedTuple):
    #: (channels, samples)
    samples: np.ndarray
    #: The seconds that were lost before them.
    gap: float = 0.0


class Notice(NamedTuple):
    headline: str
    advice: str = ""


class Feed(Protocol):
    name: str
    #: A new one for each connection, and None before the first.
    describe: Describe | None
    #: Why no samples are coming, if none are.
    trouble: Notice | None

    def pull(self) -> list[Delivery] | None:
        """All that has arrived, or None after the end. Only a feed in trouble may take long."""

    def close(self) -> None: ...
