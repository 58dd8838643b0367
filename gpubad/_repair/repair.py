"""Plans a repair from the clustering, and carries it out."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from gpubad._backend import backend_of, beside_its_data, changeable, is_float, widen
from gpubad._common.checks import listing, resolve_indices
from gpubad._common.errors import warn
from gpubad._common.limits import REPAIR_MEMORY
from gpubad._common.spans import times_in_words
from gpubad._detect.detect import detect, judge
from gpubad._detect.marking import mark_segments
from gpubad._engine.outcome import Outcome, at_rate, layout_of_result
from gpubad._engine.recording import Recording
from gpubad._input.assemble import load_channels, load_recording
from gpubad._input.description import Description
from gpubad._input.mne_objects import is_mne
from gpubad._input.mne_parts import loaded_copy
from gpubad._input.sources import ArraySource, EpochSource
from gpubad._repair.edits import apply_edits
from gpubad._repair.interpolation import describe_channels, rebuild
from gpubad._repair.plan import (
    CANNOT_INTERPOLATE,
    RepairPlan,
    RepairSettings,
    layout_of_plan,
    make_plan,
)
from gpubad._repair.settings import load_settings
from gpubad._repair.treatment import Treatment, prescribe
from gpubad._repair.weights import Interpolator
from gpubad._spatial.layout import Layout


def resolve_settings(settings: Any, action: str | None = None) -> RepairSettings:
    if not isinstance(settings, RepairSettings):
        settings = RepairSettings() if settings is None else load_settings(settings)
    return settings if action is None else replace(settings, clustering_action=action)


def _plan(
    layout: Layout,
    bads: Any,
    marked: Collection[int],
    settings: RepairSettings,
    meg_geometry: bool,
    saved: Collection[int] = (),
) -> RepairPlan:
    """For `bads` and the `marked` channels, less those that are `saved` in another way."""
    known = isinstance(bads, Outcome)
    chosen = bads.bads if known else resolve_indices("bads", bads, len(layout.names), layout.names)
    rows, must_drop = (
        sorted(set(own) - set(saved))
        for own in ([*chosen, *marked], bads.must_drop if known else [])
    )
    return make_plan(
        layout, rows, settings, must_drop, bads.over_cap if known else [], meg_geometry
    )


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
        return _plan(
            layout_of_result(result),
            result,
            extra,
            resolved,
            result.parameters.get("sensor_geometry", True),
        )
    channels = load_channels(result, Description(ch_names=ch_names))
    return _plan(channels.layout(), bads, channels.manual, resolved, channels.sensor_geometry)


@beside_its_data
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
    local: bool = False,
    restore: bool = False,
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
    local : bool
        Interpolate a channel that is good most of the time during its episodes alone, and leave
        its other samples as they are. Bad segments, and times when too many channels are in
        episodes at once, become "BAD_gpubad" annotations of a Raw, and a warning otherwise.
    restore : bool
        Turn inverted channels back and exchange swapped ones, if they then pass.
    """
    resolved = resolve_settings(settings, action)
    if bads is None and resolved.enabled and resolved.auto_detect:
        bads = detect(data, sfreq, positions=positions, ch_names=ch_names)
    if isinstance(bads, RepairPlan) and (action is not None or settings is not None):
        raise ValueError("A plan has its action already. Pass action and settings to plan_repair.")
    known = layout_of_result(bads) if isinstance(bads, Outcome) else None
    known = layout_of_plan(bads) if isinstance(bads, RepairPlan) else known
    layout, marked = describe_channels(data, known, positions, ch_names)
    for why in bads.unreliable if isinstance(bads, Outcome) else ():
        warn(f"The repair rests on an unreliable result. {why}")
    out = loaded_copy(data) if is_mne(data) else data
    if (local or restore) and resolved.enabled:
        from_result = isinstance(bads, Outcome) and sfreq is None and not is_mne(out)
        rate = bads.sfreq if from_result else sfreq
        said = Description(rate, layout.positions, layout.names, layout.types, picks=slice(None))
        recording = load_recording(out, said)
        if not is_mne(out):  # not the view that detection takes, which has no gradient history
            out = changeable(out)
            recording.source = (
                EpochSource(out, out.shape) if out.ndim == 3 else ArraySource(out[None, ...])
            )
        treatment = treat(
            recording,
            layout,
            bads,
            marked,
            resolved,
            origin,
            getattr(out, "info", None),
            local=local,
            restore=restore,
        )
        plan, out = treatment.plan, _edited(out, treatment, recording.sfreq, mark=local)
        marked = [row for row in marked if row in plan.leave]
    elif isinstance(bads, RepairPlan):
        plan = bads
    else:
        plan = _plan(layout, bads, marked, resolved, is_mne(data))
    if not isinstance(bads, RepairPlan):
        for note in (note for note in plan.notes if note.startswith(CANNOT_INTERPOLATE)):
            warn(note)
    return rebuild(out, layout, plan.interpolate, plan.drop, [*plan.leave, *marked], origin)


def treat(
    recording: Recording,
    layout: Layout,
    bads: Any,
    marked: list[int],
    settings: RepairSettings,
    origin: Any,
    info: Any,
    *,
    local: bool,
    restore: bool,
) -> Treatment:
    """What to do about `bads`, which is a result, a plan or a list."""

    def plan_without(saved: set[int]) -> RepairPlan:
        if not isinstance(bads, RepairPlan):
            return _plan(layout, bads, marked, settings, info is not None, saved)
        parts = ("drop", "interpolate", "leave")
        left: dict[str, Any] = {name: sorted(set(getattr(bads, name)) - saved) for name in parts}
        return replace(bads, **left)

    if isinstance(bads, RepairPlan):
        rows = {*bads.drop, *bads.interpolate, *bads.leave}
    else:
        chosen = bads.bads if isinstance(bads, Outcome) else bads
        rows = set(resolve_indices("bads", chosen, len(layout.names), layout.names))
    total = recording.source.shape[2]
    result = at_rate(bads, recording.sfreq, total) if isinstance(bads, Outcome) else None
    known_bad = set(marked) - (set(result.bads) if result else set())
    known_bad |= set(result.by_criterion.get("manual", [])) if result else set()
    left_out = result.left_out if result else dict.fromkeys(layout.outside, "not examined")
    recording = replace(recording, left_out=left_out, manual=sorted(known_bad))
    # Only `auto` tells when a channel is bad, and whether it is inverted or swapped.
    if result is None or ((local or restore) and "dead" not in result.by_criterion):
        result = judge(replace(recording, name=None), max_memory=REPAIR_MEMORY)
    result = replace(result, by_criterion=result.by_criterion | {"manual": sorted(known_bad)})
    interpolator = Interpolator(layout, origin, info)
    return prescribe(
        recording,
        result,
        rows | known_bad,
        plan_without,
        interpolator,
        local=local and settings.interpolate,
        restore=restore,
    )


def _edited(data: Any, treatment: Treatment, sfreq: float, *, mark: bool) -> Any:
    """A new array with the treatment's edits, or else the loaded MNE object itself, changed."""
    x = data._data if is_mne(data) else data
    home = backend_of(x)
    xp, shape = home.xp, x.shape
    flat = xp.reshape(xp.permute_dims(x, (1, 0, 2)), (shape[1], -1)) if x.ndim == 3 else x
    flat = widen(flat, "float32")
    flat = apply_edits(treatment.source.edits, flat if is_mne(data) else home.copy(flat), 0)
    if x.ndim == 3:
        flat = xp.permute_dims(xp.reshape(flat, (shape[1], shape[0], shape[2])), (1, 0, 2))
    for note in treatment.notes:
        warn(note)
    if mark and hasattr(data, "n_times"):
        mark_segments(data, treatment.segments)
    elif mark and len(treatment.segments):
        where = times_in_words((treatment.segments / sfreq).tolist())
        if x.ndim == 3:
            spans = treatment.segments.tolist()
            epochs = {n for a, b in spans for n in range(a // shape[2], -(-b // shape[2]))}
            where = f"in epochs {listing(sorted(epochs))}"
        warn(f"Too much of the head is bad {where}. Leave those bad segments out.")
    if is_mne(data):
        x[...] = flat
        return data
    return xp.astype(flat, x.dtype, copy=False) if is_float(x) else flat
