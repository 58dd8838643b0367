"""Plans a repair from the clustering, and carries it out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpubad._common.checks import resolve_indices
from gpubad._detect.detect import detect
from gpubad._engine.outcome import Outcome, layout_of_result
from gpubad._input.assemble import load_channels
from gpubad._input.description import Description
from gpubad._repair.interpolation import describe_channels, rebuild
from gpubad._repair.plan import RepairPlan, RepairSettings, layout_of_plan, make_plan
from gpubad._repair.settings import load_settings
from gpubad._spatial.layout import Layout


def resolve_settings(settings: Any, action: str | None = None) -> RepairSettings:
    if not isinstance(settings, RepairSettings):
        settings = RepairSettings() if settings is None else load_settings(settings)
    return settings if action is None else replace(settings, clustering_action=action)


def _plan(layout: Layout, bads: Any, marked: list[int], settings: RepairSettings) -> RepairPlan:
    if isinstance(bads, Outcome):
        return make_plan(
            layout, sorted({*bads.bads, *marked}), settings, bads.must_drop, bads.over_cap
        )
    chosen = resolve_indices("bads", bads, len(layout.names), layout.names)
    return make_plan(layout, sorted({*chosen, *marked}), settings)


def plan_repair(
    result: Any,
    bads: Any = None,
    *,
    action: str | None = None,
    settings: Any = None,
    ch_names: Sequence[str] | None = None,
) -> RepairPlan:
    """Decide which bad channels to drop and which to interpolate.

    Parameters
    ----------
    result : Result, or an MNE object or positions together with `bads`
    bads : names or indices
        They add to ``info["bads"]``.
    action : {"adaptive", "interpolate_all", "drop_clustered", "fail_on_severe"}
        "adaptive", the default, drops the clustered channels if clustering is moderate or
        severe. "fail_on_severe" raises ValueError if it is severe.
    settings : RepairSettings, or a YAML file for `load_settings`
    ch_names : sequence of str
        For an array of positions.
    """
    resolved = resolve_settings(settings, action)
    if isinstance(result, Outcome):
        extra = resolve_indices("bads", bads, len(result.ch_names), result.ch_names)
        return _plan(layout_of_result(result), result, extra, resolved)
    channels = load_channels(result, Description(ch_names=ch_names))
    return _plan(channels.layout(), bads, channels.manual, resolved)


def repair(
    data: Any,
    bads: Any = None,
    *,
    action: str | None = None,
    settings: Any = None,
    sfreq: float | None = None,
    positions: Any = None,
    ch_names: Sequence[str] | None = None,
    origin: Any = "auto",
) -> Any:
    """New data with the bad channels dropped or interpolated, as `plan_repair` decides.

    Parameters
    ----------
    data : array, Raw or Epochs
        An array loses the dropped rows; ``plan.kept`` lists those that remain.
    bads : Result, RepairPlan, names or indices
        By default `detect` finds them, which for an array needs `sfreq`.
    action, settings
        As in `plan_repair`.
    positions, ch_names, origin
        As in `interpolate`.
    """
    resolved = resolve_settings(settings, action)
    if bads is None and resolved.enabled and resolved.auto_detect:
        bads = detect(data, sfreq, positions=positions, ch_names=ch_names)
    if not isinstance(bads, RepairPlan):
        layout, marked = describe_channels(
            data, layout_of_result(bads) if isinstance(bads, Outcome) else None, positions, ch_names
        )
        plan = _plan(layout, bads, marked, resolved)
    elif action is not None or settings is not None:
        raise ValueError("A plan has its action already. Pass action and settings to plan_repair.")
    else:
        plan = bads
        layout, marked = describe_channels(data, layout_of_plan(plan), positions, ch_names)
    return rebuild(data, layout, plan.interpolate, plan.drop, [*plan.leave, *marked], origin)
