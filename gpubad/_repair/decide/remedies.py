"""From each fault to its remedy, and what a result says of each channel."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gpubad._common.spans import in_samples
from gpubad._engine.outcome import Outcome, is_by_auto, layout_of_result, only_bridged


class Remedy(Enum):
    #: It still records the brain.
    KEEP = auto()
    REWIRE = auto()
    REMOVE_HUM = auto()
    #: Where the remedies above are turned off or do not cure it, this one follows.
    INTERPOLATE = auto()


class Fault(NamedTuple):
    remedy: Remedy = Remedy.INTERPOLATE
    #: It needs no comparison with other channels, so it holds under an unreliable verdict too.
    exact: bool = False
    #: The brain's activity may get this name, where no neighbour is near enough to show its field.
    like_brain: bool = False
    #: The channel is silent, missing or on its rails, so neither hum nor a jump is looked for.
    plain: bool = False


#: By the name in `Result.by_criterion`. Any other is interpolated.
FAULTS = {
    "manual": Fault(exact=True, plain=True),
    "nan": Fault(exact=True, plain=True),
    "flat": Fault(exact=True, plain=True),
    "dead": Fault(plain=True),
    "clipped": Fault(plain=True),
    "dropout": Fault(plain=True),
    "bridged": Fault(Remedy.KEEP),
    "inverted": Fault(Remedy.REWIRE),
    "swapped": Fault(Remedy.REWIRE),
    "mains": Fault(Remedy.REMOVE_HUM),
    "pops": Fault(like_brain=True),
    "loud": Fault(like_brain=True),
    "drift": Fault(like_brain=True),
    "disconnected": Fault(like_brain=True),
    "intermittent": Fault(like_brain=True),
    "foreign": Fault(like_brain=True),
}


class Verdict(NamedTuple):
    """On one channel."""

    #: None for a good channel that has episodes.
    name: str | None
    #: In samples. None if it is bad throughout.
    episodes: np.ndarray | None
    badness: float = np.inf

    @property
    def fault(self) -> Fault:
        return FAULTS.get(self.name or "", Fault())


def verdicts_of(result: Outcome, sfreq: float | None = None) -> dict[int, Verdict]:
    """For the bad channels. Given the rate of the samples, also when they are bad, and the episodes
    of the good ones. Only `auto` tells more of a fault than whether it is exact."""
    names = dict.fromkeys(result.bads, "")
    for name, rows in result.by_criterion.items():
        exact = FAULTS.get(name, Fault()).exact
        named = (row for row in rows if row in names and (exact or not names[row]))
        names |= dict.fromkeys(named if exact or is_by_auto(result) else (), name)
    found = {row: Verdict(name, None, float(result.badness[row])) for row, name in names.items()}
    if sfreq is None:
        return found
    cleared = result.parameters.get("manual_changes", {}).get("cleared", [])
    for row, seconds in result.episodes.items():
        fault = names.get(row)
        # Without spans, a bad channel's few good moments are not to be trusted.
        if row not in cleared and fault != "manual" and (fault is None or row in result.spans):
            found[row] = Verdict(fault, in_samples(seconds, sfreq), float(result.badness[row]))
    return found


def in_doubt(result: Outcome) -> np.ndarray:
    """The mask of the channels whose verdicts cannot be relied on. Types are judged apart, so a
    doubt may hold for one alone."""
    layout = layout_of_result(result)
    doubted = np.zeros(len(layout.names), bool)
    for why in result.unreliable:
        named = layout.types == why.partition(": ")[0]
        doubted |= named if named.any() else True
    rows = np.arange(len(doubted))
    judged = ~np.isin(rows, list(result.left_out))
    bad = np.isin(rows, list({*result.bads, *result.over_cap} - only_bridged(result))) & judged
    for kind in set(layout.kinds[bad]):
        alike = (layout.kinds == kind) & judged
        doubted |= alike & (2 * np.sum(bad & alike) > alike.sum())
    return doubted
