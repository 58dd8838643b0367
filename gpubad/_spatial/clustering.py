"""Whether bad channels lie together, where interpolation has little to draw on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpubad._common.checks import check_fraction, check_number
from gpubad._spatial.geometry import is_placed
from gpubad._spatial.neighbors import nearest_sensors

_RECOMMENDATIONS = {
    "none": "No bad channels lie together. Interpolating them is safe.",
    "mild": "Few bad channels lie together. Interpolate them all, and check the clustered ones.",
    "moderate": (
        "Some bad channels lie together, where interpolation is poor. Drop the clustered "
        "channels and interpolate the isolated ones."
    ),
    "severe": (
        "Most bad channels lie together, so a region of the head is missing. Drop the "
        "clustered channels, check the cap there, and consider excluding this recording."
    ),
}


def cluster_bads(
    positions: np.ndarray,
    labels: Sequence[Any],
    bads: Sequence[int],
    *,
    kinds: np.ndarray | None = None,
    n_neighbors: int = 6,
    cluster_threshold: float = 0.5,
    moderate: float = 20.0,
    severe: float = 50.0,
) -> dict[str, Any]:
    """The clustering dict. A bad channel without a position counts as isolated."""
    check_number("n_neighbors", n_neighbors, 1, integer=True)
    check_fraction("cluster_threshold", cluster_threshold)
    neighbors = nearest_sensors(positions, n_neighbors, kinds)
    details = []
    for channel in bads:
        near = neighbors.index[channel][neighbors.filled[channel]]
        bad_near = near[np.isin(near, bads)]
        fraction = len(bad_near) / max(len(near), 1)
        gaps = np.linalg.norm(positions[near] - positions[channel], axis=1)
        details.append(
            {
                "channel": labels[channel],
                "nearest_channels": [labels[other] for other in near],
                "bad_neighbors": [labels[other] for other in bad_near],
                "n_bad_neighbors": len(bad_near),
                "pct_bad_neighbors": 100.0 * fraction,
                "is_clustered": len(near) > 0 and bool(fraction >= cluster_threshold),
                "mean_distance_to_neighbors": float(gaps.mean()) if len(near) else None,
            }
        )
    clustered = [detail["channel"] for detail in details if detail["is_clustered"]]
    placed = is_placed(positions)
    shares = [d["pct_bad_neighbors"] for d, i in zip(details, bads, strict=True) if placed[i]]
    percent = 100.0 * len(clustered) / max(len(bads), 1)
    severity = _severity(percent, moderate, severe)
    warning = (
        f"{severity.capitalize()} clustering: {len(clustered)} of {len(bads)} bad channels "
        f"({percent:.0f}%) lie among other bad channels, where interpolation is unreliable."
    )
    return {
        "n_bad_channels": len(bads),
        "n_clustered_channels": len(clustered),
        "pct_clustered": percent,
        "mean_pct_bad_neighbors": float(np.mean(shares or [0.0])),
        "max_pct_bad_neighbors": float(np.max(shares or [0.0])),
        "severity": severity,
        "clustered_channels": clustered,
        "warning": warning if severity in ("moderate", "severe") else None,
        "details": details,
    }


def _severity(percent: float, moderate: float, severe: float) -> str:
    if percent == 0:
        return "none"
    return "severe" if percent > severe else "moderate" if percent >= moderate else "mild"


def recommendation(clustering: dict[str, Any] | None) -> str:
    if clustering is None:
        return "Clustering was skipped because the channels have no positions. Pass positions."
    if clustering.get("n_bad_channels") == 0:
        return "There are no bad channels, so there is nothing to repair."
    return _RECOMMENDATIONS[clustering["severity"]]


def quality_status(n_bad: int, n_channels: int, clustering: dict[str, Any] | None) -> str:
    severity = None if clustering is None else clustering["severity"]
    if n_bad and (5 * n_bad >= n_channels or severity == "severe"):
        return "exclude"
    return "warning" if n_bad and (10 * n_bad >= n_channels or severity == "moderate") else "ok"
