"""Plans a repair from the clustering, and carries it out."""

from collections.abc import Sequence
from dataclasses import replace
from inspect import signature
from types import SimpleNamespace
from typing import Any

from gpubad._backend import backend_of, beside_its_data, changeable, is_float, on_device_of, widen
from gpubad._common.checks import listing, resolve_indices
from gpubad._common.errors import warn
from gpubad._common.spans import epochs_touched, times_in_words
from gpubad._detect.belonging import warn_if_foreign
from gpubad._detect.detect import detect
from gpubad._detect.marking import mark_segments
from gpubad._engine.outcome import Outcome, layout_of_result
from gpubad._input.assemble import load_channels, load_recording
from gpubad._input.description import Description
from gpubad._input.mne_objects import is_mne
from gpubad._input.mne_parts import loaded_copy
from gpubad._input.quiet import quiet
from gpubad._input.sources import ArraySource, EpochSource
from gpubad._repair.edits import apply_edits
from gpubad._repair.findings import Case, Cleaning
from gpubad._repair.interpolation import describe_channels, rebuild, weights_for
from gpubad._repair.plan import (
    CANNOT_INTERPOLATE,
    RepairPlan,
    RepairSettings,
    layout_of_plan,
    plan_for,
)
from gpubad._repair.settings import load_settings
from gpubad._repair.sittings import IN_ANOTHER_RUN, ONLY_HERE, same_cap
from gpubad._repair.treatment import Treatment, prescribe
from gpubad._repair.weights import Weights
from gpubad._spatial.derivations import channel_keys

# An array without a rate is taken to have this one, for the band in which its repair is tested.
_USUAL_RATE = 250.0
_URGENT = (CANNOT_INTERPOLATE, IN_ANOTHER_RUN, ONLY_HERE)


def resolve_settings(settings: Any, action: str | None = None) -> RepairSettings:
    if not isinstance(settings, RepairSettings):
        settings = RepairSettings() if settings is None else load_settings(settings)
    return settings if action is None else replace(settings, clustering_action=action)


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
        return plan_for(
            layout_of_result(result),
            result,
            extra,
            resolved,
            result.parameters.get("sensor_geometry", True),
        )
    channels = load_channels(result, Description(ch_names=ch_names))
    return plan_for(channels.layout(), bads, channels.manual, resolved, channels.sensor_geometry)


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
    learn: bool = False,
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
    learn : bool
        Fit the weights to this recording. A channel with enough good time is predicted as it was
        related to the others then, which needs no positions; one without, by a spatial model of
        the good channels. Splines remain where they test better.

    Warns
    -----
    GpubadWarning
        If a repair, tried on data that it was not fitted on, is no better than zeros.
    """
    how = Cleaning(resolve_settings(settings, action), local, restore, learn)
    said = Description(sfreq, positions, ch_names)
    return _repair_all([data], [bads], how, said, origin, (action, settings) != (None, None))[0]


def repair_runs(runs: Sequence[Any], **options: Any) -> list[Any]:
    """Repaired runs of one sitting, all with the same channels, so that they can be joined.

    What one run drops or lacks, all drop. With ``learn=True``, a channel that is good in one run
    teaches its repair in the others.

    Parameters
    ----------
    runs : sequence of arrays, Raws or Epochs
        Channels are matched by site, and MNE objects get the first run's order and spelling.
    **options
        As in `repair`. `bads` is for all runs, or else a list with a Result, a RepairPlan or a
        list of channels for each.
    """
    if not isinstance(runs, list | tuple):
        raise TypeError(f"runs must be a list of recordings, got {type(runs).__name__}.")
    given = signature(repair).bind(None, **options)
    given.apply_defaults()
    own = SimpleNamespace(**given.arguments)
    how = Cleaning(resolve_settings(own.settings, own.action), own.local, own.restore, own.learn)
    said = Description(own.sfreq, own.positions, own.ch_names)
    decided = (own.action, own.settings) != (None, None)
    with on_device_of(runs):
        repaired = _repair_all(runs, _for_each(own.bads, len(runs)), how, said, own.origin, decided)
    for run in repaired[1:]:
        if is_mne(run) and is_mne(repaired[0]):
            _arrange_like(run, repaired[0].ch_names)
    return repaired


def _for_each(bads: Any, count: int) -> Sequence[Any]:
    kinds = Outcome | RepairPlan | list | tuple | None
    entries = bads if isinstance(bads, list | tuple) else ()
    if not entries or not all(isinstance(own, kinds) for own in entries):
        if isinstance(bads, Outcome) and count > 1:
            raise ValueError("A Result belongs to one run. Pass a list with one for each run.")
        return [bads] * count
    if len(bads) != count:
        raise ValueError(f"bads has {len(bads)} entries for {count} runs. Pass one for each run.")
    return bads


@quiet()
def _arrange_like(run: Any, names: list[str]) -> None:
    spelled = dict(zip(channel_keys(names), names, strict=True))
    pairs = zip(run.ch_names, channel_keys(run.ch_names), strict=True)
    if renamed := {name: spelled[key] for name, key in pairs if spelled.get(key, name) != name}:
        run.rename_channels(renamed)
    order = sorted(run.ch_names, key=lambda name: [*names, name].index(name))
    if order != run.ch_names:
        run.reorder_channels(order)


def _repair_all(
    runs: Sequence[Any],
    bads: Sequence[Any],
    how: Cleaning,
    said: Description,
    origin: Any,
    decided: bool,
) -> list[Any]:
    """`decided` says that the user gave an action or settings."""
    if decided and any(isinstance(own, RepairPlan) for own in bads):
        raise ValueError("A plan has its action already. Pass action and settings to plan_repair.")
    opened = [_case(*pair, how, said, origin) for pair in zip(runs, bads, strict=True)]
    cases = [case for _, case in opened]
    for number, (out, case) in enumerate(opened):
        first, names = cases[0].layout.names, case.layout.names
        if not (same_cap(first, names) if is_mne(out) else first == names):
            raise ValueError(
                f"Run {number} has other channels ({listing(names, 3)}) than run 0 "
                f"({listing(first, 3)}). Pass the runs of one sitting, with one cap."
            )
    treatments = prescribe(cases, how)
    # MNE objects are changed in place, and runs must learn from each other's samples as they were.
    each = [_weights(*pair, own) for pair, own in zip(opened, treatments, strict=True)]
    return [
        rebuild(_edited(out, own, case.recording.sfreq, how), weights, own.plan.drop, own.still_bad)
        for (out, case), own, weights in zip(opened, treatments, each, strict=True)
    ]


def _weights(data: Any, case: Case, treatment: Treatment) -> list[Weights]:
    """For the channels that are interpolated whole, with all that the user should know."""
    plan, predictor = treatment.plan, treatment.predictor
    patched = predictor.mask(list(treatment.edited()))
    each = weights_for(data, predictor, plan.interpolate, treatment.good, patched)
    told = case.bads.notes if isinstance(case.bads, RepairPlan) else []
    urgent = [note for note in plan.notes if note.startswith(_URGENT) and note not in told]
    for note in (*urgent, *treatment.notes, *treatment.no_better_than_zeros(each)):
        warn(note)
    return each


def _case(data: Any, bads: Any, how: Cleaning, said: Description, origin: Any) -> tuple[Any, Case]:
    """The data that may be changed, and what is known of it."""
    if bads is None and how.settings.enabled and how.settings.auto_detect:
        bads = detect(data, said.sfreq, positions=said.positions, ch_names=said.ch_names)
    known = layout_of_result(bads) if isinstance(bads, Outcome) else None
    known = layout_of_plan(bads) if isinstance(bads, RepairPlan) else known
    layout, marked = describe_channels(data, known, said.positions, said.ch_names)
    for why in bads.unreliable if isinstance(bads, Outcome) else ():
        warn(f"The repair rests on an unreliable result. {why}")
    timed = how.settings.enabled and (how.local or how.restore or how.learn)
    if is_mne(data):
        out, rate = loaded_copy(data), said.sfreq if timed else None
    else:
        out = changeable(data) if how.local or how.restore else data
        guessed = None if timed else _USUAL_RATE
        rate = said.sfreq or (bads.sfreq if isinstance(bads, Outcome) else guessed)
    whole = Description(rate, layout.positions, layout.names, layout.types, picks=slice(None))
    recording = load_recording(out, whole)
    source = recording.source
    warn_if_foreign(bads, source, recording.sfreq)
    if not is_mne(out):  # not the view that detection takes, which has no gradient history
        source = EpochSource(out, out.shape) if out.ndim == 3 else ArraySource(out[None, ...])
    return out, Case(recording, layout, bads, marked, source, origin, getattr(out, "info", None))


def _edited(data: Any, treatment: Treatment, sfreq: float, how: Cleaning) -> Any:
    """A new array with the treatment's edits, or else the loaded MNE object itself, changed."""
    mark = how.local and how.settings.enabled
    if not mark and not treatment.source.edits:
        return data
    x = data._data if is_mne(data) else data
    home = backend_of(x)
    xp, shape = home.xp, x.shape
    flat = xp.reshape(xp.permute_dims(x, (1, 0, 2)), (shape[1], -1)) if x.ndim == 3 else x
    flat = widen(flat, "float32")
    flat = apply_edits(treatment.source.edits, flat if is_mne(data) else home.copy(flat), 0)
    if x.ndim == 3:
        flat = xp.permute_dims(xp.reshape(flat, (shape[1], shape[0], shape[2])), (1, 0, 2))
    if mark and hasattr(data, "n_times"):
        mark_segments(data, treatment.segments)
    elif mark and len(treatment.segments):
        where = times_in_words((treatment.segments / sfreq).tolist())
        if x.ndim == 3:
            where = f"in epochs {listing(epochs_touched(treatment.segments, shape[2]))}"
        warn(f"Too much of the head is bad {where}. Leave those bad segments out.")
    if is_mne(data):
        x[...] = flat
        return data
    return xp.astype(flat, x.dtype, copy=False) if is_float(x) else flat
