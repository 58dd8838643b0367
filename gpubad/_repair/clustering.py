"""Spatial clustering of bad channels, for users."""

from collections.abc import Sequence
from typing import Any

from gpubad._common.checks import as_items, resolve_indices
from gpubad._input.assemble import load_channels
from gpubad._input.description import Description
from gpubad._spatial.clustering import recommendation
from gpubad._spatial.layout import Layout


def _cluster(
    sensors: Any, bad_channels: Any, ch_names: Sequence[str] | None, **options: Any
) -> tuple[Layout, list[int], dict[str, Any]]:
    layout = load_channels(sensors, Description(ch_names=ch_names)).layout()
    bads = resolve_indices("bad_channels", bad_channels, len(layout.names), layout.names)
    by_name = any(isinstance(channel, str) for channel in as_items(bad_channels))
    clustering = layout.cluster(bads, labels=layout.names if by_name else None, **options)
    if clustering is None:
        raise ValueError("Clustering needs channel positions. Set a montage, or pass positions.")
    return layout, bads, clustering


def compute_bad_channel_clustering(
    raw_or_positions: Any,
    bad_channels: Sequence[str | int],
    n_neighbors: int = 6,
    cluster_threshold: float = 0.5,
    *,
    ch_names: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Measure how much the bad channels lie together.

    Parameters
    ----------
    raw_or_positions : MNE object, or anything that `detect` takes as positions
    bad_channels : names or indices
    n_neighbors, cluster_threshold
        A bad channel is clustered if at least this fraction of its nearest neighbours is bad.
    ch_names : sequence of str
        For an array of positions. Without names the dict holds indices.

    Returns
    -------
    dict
        The counts, percentages, ``severity``, ``clustered_channels``, ``warning`` and ``details``
        that docs/repair.md lists.
    """
    options = {"n_neighbors": n_neighbors, "cluster_threshold": cluster_threshold}
    return _cluster(raw_or_positions, bad_channels, ch_names, **options)[2]


def visualize_channel_clustering(
    raw_or_positions: Any,
    bad_channels: Sequence[str | int],
    clustering: dict[str, Any] | None = None,
    *,
    ch_names: Sequence[str] | None = None,
) -> Any:
    """A matplotlib figure of two head maps: the bad channels, and which of them are clustered.

    `clustering` is a result of `compute_bad_channel_clustering`; by default it is computed.
    """
    from gpubad._report.head_maps import plot_clustering

    layout, bads, computed = _cluster(raw_or_positions, bad_channels, ch_names)
    return plot_clustering(layout, bads, clustering or computed)


def get_clustering_recommendation(clustering: dict[str, Any] | None) -> str:
    """Say in a sentence or two what to do about a clustering result.

    Parameters
    ----------
    clustering : dict or None
        From `compute_bad_channel_clustering` or ``result.clustering``.
    """
    return recommendation(clustering)
