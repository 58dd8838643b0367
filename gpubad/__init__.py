"""Find bad EEG and MEG channels, on NumPy, PyTorch or CuPy. Start with `detect`."""

import importlib
from typing import Any

from gpubad import criteria
from gpubad._common.errors import GpubadWarning
from gpubad._common.public import publish
from gpubad._common.version import __version__
from gpubad._detect.basic import detect_flat, detect_high_variance, detect_low_correlation
from gpubad._detect.batch import detect_batch
from gpubad._detect.detect import detect
from gpubad._detect.marking import mark_bads, write_bids_status
from gpubad._detect.result import Result
from gpubad._live.monitor import Monitor
from gpubad._repair.clustering import (
    compute_bad_channel_clustering,
    get_clustering_recommendation,
    visualize_channel_clustering,
)
from gpubad._repair.decide.plan import RepairPlan, RepairSettings
from gpubad._repair.interpolation import interpolate
from gpubad._repair.record import RepairRecord
from gpubad._repair.reference import RobustReference, robust_reference
from gpubad._repair.repair import plan_repair, repair, repair_runs
from gpubad._repair.settings import load_settings
from gpubad._simulate.simulate import Simulation, simulate
from gpubad._streaming.detector import BadChannelDetector
from gpubad._trials.metrics import (
    BadSegments,
    find_bad_channels_in_trials,
    find_bad_segments,
    find_neighbors,
    plot_neighbor_metric,
    trial_metric,
)

__all__ = [
    "BadChannelDetector",
    "BadSegments",
    "GpubadWarning",
    "Monitor",
    "RepairPlan",
    "RepairRecord",
    "RepairSettings",
    "Result",
    "RobustReference",
    "Simulation",
    "__version__",
    "compute_bad_channel_clustering",
    "criteria",
    "detect",
    "detect_batch",
    "detect_flat",
    "detect_high_variance",
    "detect_low_correlation",
    "find_bad_channels_in_trials",
    "find_bad_segments",
    "find_neighbors",
    "get_clustering_recommendation",
    "interpolate",
    "load_settings",
    "mark_bads",
    "plan_repair",
    "plot_neighbor_metric",
    "repair",
    "repair_runs",
    "robust_reference",
    "simulate",
    "trial_metric",
    "visualize_channel_clustering",
    "write_bids_status",
]

publish(globals())


def __getattr__(name: str) -> Any:
    """`gpubad.torch` and `gpubad.compat` load on first use."""
    if name in ("torch", "compat"):
        return importlib.import_module(f"gpubad.{name}")
    raise AttributeError(f"module 'gpubad' has no attribute {name!r}")
