"""Builds the `Recording` from the user's data and options."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from gpubad._backend import Array, computable, is_array
from gpubad._common.checks import as_items, check_number, listing, resolve_indices
from gpubad._common.limits import MAX_CHANNELS, MAX_SFREQ
from gpubad._common.units import DATA_TYPES, MEG_TYPES, parse_units
from gpubad._engine.recording import NOT_PICKED, REFERENCE, Recording
from gpubad._input import positions as sensor_positions
from gpubad._input.files import open_file
from gpubad._input.names import auxiliary_kinds
from gpubad._input.sample_text import Table
from gpubad._input.sources import ArraySource, EpochSource, RawSource
from gpubad._spatial.geometry import coincident_pairs, is_placed

#: A stand-in sampling rate, for work that does not depend on it.
ANY_RATE = 1000.0


@dataclass(frozen=True)
class Description:
    """What the user says about the data; see `gpubad.detect`."""

    sfreq: float | None = None
    positions: Any = None
    ch_names: Any = None
    ch_types: Any = None
    picks: Any = None
    bads: Any = ()
    reference: Any = None
    units: str | None = None
    reader_options: Mapping[str, Any] | None = None

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Description":
        """From keywords for `gpubad.detect`, ignoring those that are about the detection."""
        return cls(
            **{item.name: options[item.name] for item in fields(cls) if item.name in options}
        )


def is_mne(data: Any) -> bool:
    mne = sys.modules.get("mne")
    return mne is not None and isinstance(data, mne.io.BaseRaw | mne.BaseEpochs)


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def load_recording(data: Any, said: Description, *, batch: bool = False) -> Recording:
    """With `batch`, the first of three axes counts independent items instead of epochs."""
    name, notes = None, []
    if is_path(data):
        name = os.fspath(data)
        data = open_file(name, said.sfreq, said.reader_options)
    elif said.reader_options:
        raise ValueError("reader_options applies only when data is a path.")
    if isinstance(data, Table):
        said, notes, data = _merged(said, data, name), data.notes, data.samples
    recording = _from_mne(data, said) if is_mne(data) else _from_array(data, said, batch)
    recording.name = name
    recording.notes += notes
    _describe(recording, said, named=is_mne(data))
    if not recording.groups():
        raise ValueError(
            "No channel is left to judge: each is marked bad, not picked, or not of a data type "
            f"({', '.join(DATA_TYPES)}). Check picks, bads and the channel types."
        )
    return recording


def load_channels(sensors: Any, said: Description) -> Recording:
    """A recording without samples, from an MNE object or Info, or from positions alone."""
    info = getattr(sensors, "info", sensors)
    if hasattr(info, "get_channel_types"):
        recording = _from_info(info, said, ArraySource(np.empty((1, len(info["ch_names"]), 0))))
    else:
        if sensors is not None:
            said = replace(said, positions=sensors)
        if (
            said.ch_names is None
            and not is_array(said.positions)
            and not isinstance(said.positions, list | tuple)
        ):
            sites = sensor_positions.named_sites(said.positions)
            said = replace(said, positions=sites, ch_names=list(sites))
        count = len(as_items(said.ch_names)) or (
            said.positions.shape[0] if is_array(said.positions) else len(said.positions)
        )
        check_number("The number of channels", count, 1, MAX_CHANNELS)
        recording = _unnamed(ArraySource(np.empty((1, count, 0))), said.sfreq or 1.0, said.units)
    _describe(recording, said, named=hasattr(info, "get_channel_types"))
    return recording


def _describe(recording: Recording, said: Description, named: bool) -> None:
    _choose_channels(recording, said)
    _place_channels(recording, said.positions, named or said.ch_names is not None)


def _merged(said: Description, table: Table, name: str | None) -> Description:
    stated = {key: getattr(table, key) for key in ("sfreq", "ch_names", "units", "positions")}
    merged = replace(said, **{k: v for k, v in stated.items() if getattr(said, k) is None})
    if merged.sfreq is None:
        raise ValueError(
            f"{name} does not state its sampling rate. Pass --sfreq HZ (sfreq= in Python)."
        )
    return merged


def as_samples(data: Any) -> Array:
    """A real array that the engine can read without copying it."""
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.result_type(data, np.float32)), np.nan)
    elif isinstance(data, list | tuple | np.matrix) or (
        not is_array(data) and hasattr(data, "__array__")
    ):
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise ValueError("The rows of data must all have the same length.") from error
    if not is_array(data):
        raise TypeError(
            f"data must be an array, an MNE Raw or Epochs, or a path; got {type(data).__name__}."
        )
    numeric = (
        data.dtype.kind in "iuf"
        if isinstance(data, np.ndarray)
        else ("float" in str(data.dtype) or "int" in str(data.dtype))
    )
    if not numeric:
        raise TypeError(f"data must hold real numbers, got dtype {data.dtype}.")
    return computable(data)


def check_shape(shape: tuple[int, ...], vouched: int | None = None) -> None:
    """`vouched` is a channel count that names or positions attest to."""
    if len(shape) not in (2, 3):
        raise ValueError(
            f"data must have shape (channels, samples) or (epochs, channels, samples), got {shape}."
        )
    channels, samples = shape[-2:]
    if 0 in shape or samples < 2:
        raise ValueError(f"data of shape {shape} is empty: it needs a channel and two samples.")
    lopsided = channels > samples and (channels > 512 or channels > 4 * samples)
    if vouched != channels and (vouched == samples or lopsided):
        raise ValueError(
            f"data of shape {shape} looks like samples x channels. "
            "gpubad needs channels x samples: transpose it."
        )
    if channels > MAX_CHANNELS:
        raise ValueError(f"data has {channels} channels, and the limit is {MAX_CHANNELS}.")


def _one_each(what: str, values: Any, count: int) -> list[str]:
    items = [str(item) for item in as_items(values)]
    if len(items) != count:
        raise ValueError(f"{what} has {len(items)} entries for {count} channels.")
    return items


def _from_array(data: Any, said: Description, batch: bool) -> Recording:
    array = as_samples(data)
    shape = tuple(array.shape)
    rows = np.shape(said.positions)[:1] if is_array(said.positions) else ()
    check_shape(shape, len(as_items(said.ch_names)) or next(iter(rows), None))
    if said.sfreq is None:
        raise ValueError("sfreq is required for an array: pass its sampling rate in Hz.")
    sfreq = said.sfreq.item() if hasattr(said.sfreq, "item") else said.sfreq
    check_number("sfreq", sfreq, 4, MAX_SFREQ)
    epoched = len(shape) == 3 and not batch
    source = (
        EpochSource(array, shape) if epoched else ArraySource(array if batch else array[None, ...])
    )
    return replace(_unnamed(source, sfreq, said.units), epoch_length=shape[2] if epoched else None)


def _unnamed(source: Any, sfreq: float, units: str | None) -> Recording:
    count = source.shape[1]
    unit, ch_type = (1.0, "eeg") if units is None else parse_units(units)
    names, positions = [str(row) for row in range(count)], sensor_positions.no_positions(count)
    return Recording(
        source, float(sfreq), names, [ch_type] * count, positions, unit, units is not None
    )


def _from_info(info: Any, said: Description, source: Any) -> Recording:
    names = list(info["ch_names"])
    return Recording(
        source,
        float(info["sfreq"]),
        names,
        list(info.get_channel_types()),
        sensor_positions.from_info(info),
        1.0 if said.units is None else parse_units(said.units)[0],
        unit_known=True,
        manual=[names.index(name) for name in info["bads"]],
    )


def _from_mne(inst: Any, said: Description) -> Recording:
    info = inst.info
    if said.sfreq is not None and not np.isclose(said.sfreq, info["sfreq"]):
        raise ValueError(
            f"sfreq={said.sfreq} contradicts the recording's {info['sfreq']:g} Hz. Leave it out."
        )
    continuous = hasattr(inst, "n_times")
    if not continuous and not inst.preload:
        inst = inst.copy().drop_bad(verbose="error")
    shape = (
        1 if continuous else len(inst),
        len(inst.ch_names),
        inst.n_times if continuous else len(inst.times),
    )
    check_shape(shape, shape[1])
    source: Any
    # MNE's accessor copies every sample of a loaded Raw, and this one does not.
    if continuous:
        source = ArraySource(inst._data[None]) if inst.preload else RawSource(inst)
    else:
        source = EpochSource(inst.get_data(copy=False) if inst.preload else inst, shape)
    if source.array is not None:
        as_samples(source.array)
    recording = _from_info(info, said, source)
    if continuous:
        recording.annotated, recording.joins = annotated_spans(inst)
    else:
        recording.epoch_length = shape[2]
    return recording


def annotated_spans(raw: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sample ranges annotated as bad on all channels, and the joins between runs."""
    notes = raw.annotations
    words = [description.lower() for description in notes.description]
    general = np.array([not channels for channels in notes.ch_names], bool)
    bad = general & np.array([word.startswith("bad") for word in words], bool)
    join = np.array([word.startswith("edge") or "boundary" in word for word in words], bool)
    starts = notes.onset - raw.first_time
    spans = np.round(np.column_stack([starts, starts + notes.duration]) * raw.info["sfreq"])
    spans = np.clip(np.nan_to_num(spans), 0, raw.n_times).astype(np.int64)
    lasting = spans[:, 1] > spans[:, 0]
    return spans[bad & lasting], spans[join | (bad & ~lasting), 0]


def pick_rows(picks: Any, names: list[str], types: list[str]) -> list[int]:
    """Rows from names, indices, a mask, a slice or channel types."""
    items = [] if isinstance(picks, slice) else as_items(picks)
    if items and all(
        isinstance(i, str) and i in (*DATA_TYPES, "meg") and i not in names for i in items
    ):
        wanted = {*items, *(MEG_TYPES if "meg" in items else ())}
        return [row for row, ch_type in enumerate(types) if ch_type in wanted]
    return resolve_indices("picks", picks if isinstance(picks, slice) else items, len(names), names)


def _choose_channels(recording: Recording, said: Description) -> None:
    count = len(recording.ch_names)
    if said.ch_names is not None:
        recording.ch_names = _one_each("ch_names", said.ch_names, count)
    if said.ch_types is not None:
        each = [said.ch_types] * count if isinstance(said.ch_types, str) else said.ch_types
        recording.ch_types = _one_each("ch_types", each, count)
    names, types = recording.ch_names, recording.ch_types
    if len(set(names)) < count:
        twice = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"Channel names must differ; these occur twice: {listing(twice)}.")
    left_out = {row: f"{kind} channel" for row, kind in enumerate(types) if kind not in DATA_TYPES}
    for row, kind in auxiliary_kinds(names).items():
        left_out.setdefault(row, f"{kind} channel, by its name")
    if said.picks is not None:
        picked = set(pick_rows(said.picks, names, types))
        # Picking a channel by name or index overrules what its name suggests.
        if isinstance(said.picks, slice) or not set(map(str, as_items(said.picks))) <= {
            *DATA_TYPES,
            "meg",
        }:
            left_out = {row: why for row, why in left_out.items() if types[row] not in DATA_TYPES}
        left_out = dict.fromkeys(set(range(count)) - picked, NOT_PICKED) | left_out
    left_out |= dict.fromkeys(resolve_indices("reference", said.reference, count, names), REFERENCE)
    known = {*recording.manual, *resolve_indices("bads", said.bads, count, names)}
    recording.manual = sorted(row for row in known if left_out.get(row) != REFERENCE)
    recording.left_out = dict(sorted(left_out.items()))


def _place_channels(recording: Recording, given: Any, named: bool) -> None:
    names = recording.ch_names
    types = np.array(recording.ch_types)
    electrodes = np.isin(types, ["eeg", "csd"])
    scalp = np.array(
        [
            electrodes[row] and recording.left_out.get(row, REFERENCE) in (REFERENCE, NOT_PICKED)
            for row in range(len(names))
        ]
    )
    if given is not None:
        found = sensor_positions.resolve_positions(given, names if named else None, len(names))
        keep = np.isin(types, MEG_TYPES) & ~is_placed(found)
        recording.positions = np.where(keep[:, None], recording.positions, found)
    elif named and scalp.any() and not is_placed(recording.positions[scalp]).any():
        found, note = sensor_positions.from_standard_names(names, np.flatnonzero(scalp))
        recording.positions[scalp] = found[scalp]
        recording.notes += [note] if note else []
    twins = coincident_pairs(np.where(scalp[:, None], recording.positions, np.nan))
    if twins:
        pairs = listing(f"{names[a]} and {names[b]}" for a, b in twins)
        recording.notes.append(f"Duplicate positions: {pairs}. Check the montage.")
