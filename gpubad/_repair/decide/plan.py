"""Which bad channels to drop and which to interpolate, and the settings that decide it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpubad._common.checks import check_choice, check_fraction, check_number, listing
from gpubad._common.errors import warn
from gpubad._engine.outcome import Outcome, layout_of_result, only_bridged
from gpubad._engine.status import is_much_bridged
from gpubad._repair.decide.learning.predictor import USELESS
from gpubad._repair.decide.remedies import in_doubt, verdicts_of
from gpubad._repair.weights import Interpolator
from gpubad._spatial.clustering import quality_status
from gpubad._spatial.layout import Layout

ACTIONS = ("adaptive", "interpolate_all", "drop_clustered", "fail_on_severe")
CANNOT_INTERPOLATE = "Left as they are, marked bad, since they cannot be interpolated"
BRIDGED = "Bridged, and kept, since they still record the brain"
IN_DOUBT = (
    "Not repaired, since the result is unreliable; accept_unreliable=True (--accept-unreliable) "
    "would repair them"
)
_FEWEST_CHANNELS = 10
# A clustered channel is worth keeping if what it has learned leaves under half of its variance.
_WORTH_KEEPING = 0.7
_METHODS = {"ecog": "by spherical splines", "seeg": "along the shaft"}


@dataclass(frozen=True)
class RepairSettings:
    """How `plan_repair` and `repair` behave; `gpubad.load_settings` reads them from YAML.

    Attributes
    ----------
    enabled : bool
        If false, nothing is detected or repaired.
    auto_detect : bool
        `repair` runs `detect` when it is given no bad channels.
    interpolate : bool
        If false, channels that would be interpolated are left as they are, marked bad.
    check_clustering : bool
        If false, every bad channel counts as isolated.
    clustering_action : {"adaptive", "interpolate_all", "drop_clustered", "fail_on_severe"}
    moderate, severe : float
        Percentages of bad channels that are clustered: ``clustering_thresholds`` in YAML.
    clustering_k_neighbors : int
    clustering_neighbor_threshold : float
        The fraction of bad neighbours from which a bad channel is clustered.
    """

    enabled: bool = True
    auto_detect: bool = True
    interpolate: bool = True
    check_clustering: bool = True
    clustering_action: str = "adaptive"
    moderate: float = 20.0
    severe: float = 50.0
    clustering_k_neighbors: int = 6
    clustering_neighbor_threshold: float = 0.5

    def __post_init__(self) -> None:
        for name in ("enabled", "auto_detect", "interpolate", "check_clustering"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be true or false, got {getattr(self, name)!r}.")
        check_choice("clustering_action", self.clustering_action, ACTIONS)
        check_number("moderate", self.moderate, 0, 100)
        check_number("severe", self.severe, self.moderate, 100)
        check_number("clustering_k_neighbors", self.clustering_k_neighbors, 1, integer=True)
        check_fraction("clustering_neighbor_threshold", self.clustering_neighbor_threshold)


@dataclass(frozen=True)
class RepairPlan:
    """What `repair` will do. Channels are rows of the input.

    Attributes
    ----------
    drop, interpolate : list of int
    leave : list of int
        Bad channels that stay as they are. Like the others, they feed no interpolation.
    ch_names : list of str
    action, status : str
    fallback_to_interpolation : bool
        Dropping the clustered channels would have left fewer than 10.
    clustering : dict or None
    notes : list of str
        Why channels are left or kept, and how contacts are interpolated.
    """

    drop: list[int]
    interpolate: list[int]
    leave: list[int]
    action: str
    status: str
    fallback_to_interpolation: bool
    clustering: dict[str, Any] | None
    notes: list[str]
    #: The fields of a `Layout`, as plain data, so that a pickle names no private class.
    _channels: dict[str, Any] = field(repr=False, compare=False)

    @property
    def ch_names(self) -> list[str]:
        return list(self._channels["names"])

    @property
    def kept(self) -> list[int]:
        """The rows of the input that the repaired data has, in order."""
        return [row for row in range(len(self.ch_names)) if row not in self.drop]


def layout_of_plan(plan: RepairPlan) -> Layout:
    return Layout(**plan._channels)


def plan_for(
    result: Outcome, extra: Collection[int], settings: RepairSettings, accept_unreliable: bool
) -> RepairPlan:
    """From a result and `extra` bad rows, without a look at the samples."""
    names, verdicts = result.ch_names, verdicts_of(result)
    bridged = only_bridged(result) - set(extra)
    doubted = in_doubt(result) & (not accept_unreliable)
    suspect = {row for row, own in verdicts.items() if doubted[row] and not own.fault.exact}
    suspect -= {*extra, *bridged}
    rows = sorted({*result.bads, *extra} - bridged - suspect)
    plan = make_plan(
        layout_of_result(result),
        rows,
        settings,
        [row for row in result.must_drop if row in rows],
        sorted({*result.over_cap, *suspect}),
        result.parameters.get("sensor_geometry", True),
    )
    kept = {BRIDGED: bridged, IN_DOUBT: suspect}
    notes = [
        f"{why}: {listing(names[r] for r in sorted(own))}." for why, own in kept.items() if own
    ]
    status = "warning" if plan.status == "ok" and is_much_bridged(result) else plan.status
    return replace(plan, notes=plan.notes + notes, status=status)


def make_plan(
    layout: Layout,
    bads: Sequence[int],
    settings: RepairSettings,
    must_drop: Sequence[int] = (),
    leave: Sequence[int] = (),
    meg_geometry: bool = True,
    taught: Mapping[int, float] | None = None,
) -> RepairPlan:
    """In a repair that learns, `taught` has the errors of the channels that have good time."""
    action, names, notes = settings.clustering_action, layout.names, []
    channels = len(names) - len(layout.outside)
    repairable = [row for row in bads if row not in layout.outside]
    clustering = None
    if settings.enabled and settings.check_clustering:
        clustering = layout.cluster(
            bads,
            must_drop,
            n_neighbors=settings.clustering_k_neighbors,
            cluster_threshold=settings.clustering_neighbor_threshold,
            moderate=settings.moderate,
            severe=settings.severe,
        )
        notes += [] if clustering else ["Clustering was skipped: the channels have no positions."]
    clustered = [names.index(str(name)) for name in _clustered_to_drop(clustering, action)]
    errors = dict.fromkeys(bads, np.inf) | dict(taught or {})
    if action == "adaptive":
        clustered = [row for row in clustered if not errors[row] < _WORTH_KEEPING]
    interpolator, good = Interpolator(layout), ~np.isin(range(len(names)), [*bads, *leave])
    obstacles = {
        row: interpolator.obstacle(row, good, meg_geometry=meg_geometry)
        for row in repairable
        if settings.enabled and settings.interpolate and row not in must_drop
        if not errors[row] < USELESS
    }
    drop = set(must_drop)
    clustered = [row for row in clustered if row not in drop]
    fallback = bool(clustered) and channels - len(drop) - len(clustered) < _FEWEST_CHANNELS
    if fallback:
        notes.append(
            f"Dropping the {len(clustered)} clustered channels would leave fewer than "
            f"{_FEWEST_CHANNELS}, so they are interpolated instead."
        )
        warn(notes[-1])
    drop = (drop if fallback else drop | set(clustered)) if settings.enabled else set()
    interpolate = set(repairable) - drop if settings.enabled and settings.interpolate else set()
    stuck = {row: why for row, why in obstacles.items() if why and row not in drop}
    interpolate -= stuck.keys()
    for why in dict.fromkeys(stuck.values()):
        same = listing(names[row] for row, own in stuck.items() if own == why)
        notes.append(f"{CANNOT_INTERPOLATE}: {same} ({why}).")
    for ch_type, how in _METHODS.items() if taught is None else ():
        same = listing(names[row] for row in sorted(interpolate) if layout.types[row] == ch_type)
        notes += [f"Interpolated {how}, as in MNE: {same}."] if same else []
    return RepairPlan(
        sorted(drop),
        sorted(interpolate),
        sorted({*bads, *leave} - drop - interpolate),
        action,
        quality_status(len(repairable) + len(leave), channels, clustering),
        fallback,
        clustering,
        notes,
        vars(layout),
    )


def _clustered_to_drop(clustering: dict[str, Any] | None, action: str) -> list[str]:
    if clustering is None:
        return []
    if action == "fail_on_severe" and clustering["severity"] == "severe":
        raise ValueError(
            f"{clustering['warning']} Exclude this recording, or choose another action than "
            "'fail_on_severe'."
        )
    serious = clustering["severity"] in ("moderate", "severe")
    drops = action == "drop_clustered" or (action == "adaptive" and serious)
    return list(clustering["clustered_channels"]) if drops else []
