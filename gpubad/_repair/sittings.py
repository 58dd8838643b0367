"""Gives the runs of one sitting the same channels, so that they can be joined."""

from collections.abc import Sequence
from dataclasses import replace

from gpubad._common.checks import listing
from gpubad._repair.plan import RepairPlan, layout_of_plan
from gpubad._spatial.derivations import channel_keys

IN_ANOTHER_RUN = "Dropped, since another run lacks or loses them"
ONLY_HERE = "Triggers that another run lacks are kept, so drop them to join the runs"


def same_cap(names: Sequence[str], others: Sequence[str]) -> bool:
    """Whether two recordings share most of their channels."""
    ours, theirs = set(channel_keys(names)), set(channel_keys(others))
    return 2 * len(ours & theirs) > len(ours | theirs)


def agree_on_channels(plans: Sequence[RepairPlan]) -> list[RepairPlan]:
    """What one run drops or lacks, all drop; and what one leaves marked as bad, all mark."""
    keys = [channel_keys(plan.ch_names) for plan in plans]
    kept = set.intersection(
        *({own[row] for row in p.kept} for p, own in zip(plans, keys, strict=True))
    )
    marked = {own[row] for plan, own in zip(plans, keys, strict=True) for row in plan.leave} & kept
    return [_agreed(plan, own, kept, marked) for plan, own in zip(plans, keys, strict=True)]


def _agreed(plan: RepairPlan, keys: list[str], kept: set[str], marked: set[str]) -> RepairPlan:
    names, types = plan.ch_names, layout_of_plan(plan).types
    spare = [row for row in plan.kept if keys[row] not in kept]
    triggers = [row for row in spare if types[row] == "stim"]
    drop = sorted({*plan.drop, *spare} - set(triggers))
    leave = [row for row, key in enumerate(keys) if key in marked]
    remarks = {
        IN_ANOTHER_RUN: [row for row in spare if row not in triggers],
        ONLY_HERE: triggers,
        "Marked as bad, as they are in another run": sorted(set(leave) - set(plan.leave)),
    }
    notes = [f"{why}: {listing(names[r] for r in rows)}." for why, rows in remarks.items() if rows]
    interpolate = sorted(set(plan.interpolate) - {*drop, *leave})
    return replace(plan, drop=drop, interpolate=interpolate, leave=leave, notes=plan.notes + notes)
