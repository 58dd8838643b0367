"""Find bad EEG and MEG channels, on NumPy, PyTorch or CuPy. Start with `detect`."""

import importlib
from typing import Any

from gpubad import criteria
from gpubad._common.errors import GpubadWarning
from gpubad._common.version import __version__
from gpubad._front.basic import detect_flat, detect_high_variance, detect_low_correlation
from gpubad._front.clustering import compute_bad_channel_clustering, visualize_channel_clustering
from gpubad._front.detect import detect, detect_batch
from gpubad._front.interpolation import interpolate
from gpubad._front.marking import mark_bads, write_bids_status
from gpubad._front.reference import RobustReference, robust_reference
from gpubad._front.repair import plan_repair, repair
from gpubad._front.result import Result
from gpubad._front.streaming import BadChannelDetector
from gpubad._front.trials import (
    BadSegments,
    find_bad_channels_in_trials,
    find_bad_segments,
    find_neighbors,
    plot_neighbor_metric,
    trial_metric,
)
from gpubad._input.settings import load_settings
from gpubad._simulate.simulate import Simulation, simulate
from gpubad._spatial.clustering import get_clustering_recommendation
from gpubad._spatial.plan import RepairPlan, RepairSettings

__all__ = [
    "BadChannelDetector",
    "BadSegments",
    "GpubadWarning",
    "RepairPlan",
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
    "robust_reference",
    "simulate",
    "trial_metric",
    "visualize_channel_clustering",
    "write_bids_status",
]


def __getattr__(name: str) -> Any:
    """`gpubad.torch` and `gpubad.compat` load on first use."""
    if name in ("torch", "compat"):
        return importlib.import_module(f"gpubad.{name}")
    raise AttributeError(f"module 'gpubad' has no attribute {name!r}")
