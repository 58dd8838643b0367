"""Builds the `Recording` from the user's data and options."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._backend import is_array
from gpubad._common.checks import as_items, check_number
from gpubad._common.limits import MAX_CHANNELS, MAX_SFREQ
from gpubad._common.units import DATA_TYPES
from gpubad._engine.recording import Recording
from gpubad._input import brainvision
from gpubad._input import positions as sensor_positions
from gpubad._input.arrays import from_array, unnamed_recording
from gpubad._input.bids import stated_positions, stated_reference
from gpubad._input.brainvision_samples import MultiplexedSource
from gpubad._input.channels import describe_channels
from gpubad._input.description import Description
from gpubad._input.edf import recording as edf
from gpubad._input.fif_buffers import FifSource
from gpubad._input.files import open_file
from gpubad._input.mne_objects import from_mne, is_mne, recording_from_info
from gpubad._input.sources import ArraySource
from gpubad._input.table import Table
from gpubad._input.timeline import follow
from gpubad._spatial.geometry import is_placed


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def load_recording(data: Any, said: Description, *, batch: bool = False) -> Recording:
    """With `batch`, the first of three axes counts independent items instead of epochs."""
    if is_path(data):
        recording = _from_file(os.fspath(data), said, batch)
    elif said.reader_options:
        raise ValueError("reader_options applies only when data is a path.")
    else:
        recording = from_mne(data, said) if is_mne(data) else from_array(data, said, batch)
        _describe(recording, said, batch)
    if not recording.groups():
        raise ValueError(
            "No channel is left to judge: each is marked bad, not picked, or not of a data type "
            f"({', '.join(DATA_TYPES)}). Check picks, bads and the channel types."
        )
    return recording


def _describe(recording: Recording, said: Description, batch: bool) -> None:
    recording.on_host = not batch and isinstance(recording.source.array, np.ndarray | None)
    describe_channels(recording, said, recording.inst is not None or said.ch_names is not None)


def _from_file(name: str, said: Description, batch: bool) -> Recording:
    data = open_file(name, said.sfreq, said.reader_options)
    signals = None if isinstance(data, Table) else edf.signals_of(data.inst)
    if isinstance(data, Table):
        said = _merged(said, data, name)
        recording = replace(
            from_array(data.samples, said, batch),
            notes=data.notes,
            stated_reference=data.reference,
            stated_units=data.stated_units,
            unread=data.unread,
        )
        # The user may have corrected the rate.
        recording.timeline = data.timeline.stretched(
            (data.sfreq or recording.sfreq) / recording.sfreq
        )
    else:
        recording = from_mne(data.inst, said if signals is None else replace(said, sfreq=None))
        mapped = MultiplexedSource.of(data.inst) or FifSource.of(data.inst)
        recording.source = mapped or recording.source
        if recording.timeline and signals is None:
            recording.timeline = replace(recording.timeline, omitted=data.omitted)
        if name.lower().endswith(".vhdr"):
            brainvision.note_damage(recording, Path(name))
        recording.stated_reference = stated_reference(Path(name))
        placed = stated_positions(Path(name), recording.ch_names)
        recording.positions = np.where(is_placed(placed)[:, None], placed, recording.positions)
    recording.name = name
    _describe(recording, said, batch)
    options = said.reader_options or {}
    # Under other options, the header does not describe what was read.
    if name.lower().endswith(".vhdr") and set(options) <= {"eog", "misc", "preload"}:
        recording.stated_units = brainvision.stated_units(Path(name))
    if signals is not None:
        edf.read_at_own_rate(recording, signals, said.sfreq, options)
    elif recording.epoch_length is None:
        follow(recording, recording.timeline)
    return recording


def load_stream(info: Any, said: Description, samples: np.ndarray | None = None) -> Recording:
    """The channels of a stream, from an MNE Info, a mapping or a header.

    `samples` (channels, some) give away what is typed as EEG and is a counter.
    """
    if isinstance(info, Table):
        recording = load_channels(None, _merged(said, info, None), samples, info.reference)
    elif hasattr(getattr(info, "info", info), "get_channel_types"):
        recording = load_channels(info, said, samples)
    elif isinstance(info, Mapping) and {"ch_names", "sfreq"} <= info.keys():
        check_number("sfreq", info["sfreq"], 0, MAX_SFREQ, above=True)
        keys = ("sfreq", "positions", "ch_names", "ch_types", "bads")
        recording = load_channels(None, replace(said, **{k: info.get(k) for k in keys}), samples)
    else:
        raise ValueError("info must be an mne.Info, or a mapping with ch_names and sfreq.")
    if not recording.groups():
        raise ValueError("No channel is left to judge. Check the bads and the channel types.")
    return recording


def load_channels(
    sensors: Any, said: Description, samples: np.ndarray | None = None, reference: str | None = None
) -> Recording:
    """A recording without samples, from an MNE object or Info, or from positions alone."""
    info = getattr(sensors, "info", sensors)
    if hasattr(info, "get_channel_types"):
        recording = recording_from_info(
            info, said, ArraySource(np.empty((1, len(info["ch_names"]), 0)))
        )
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
        recording = unnamed_recording(
            ArraySource(np.empty((1, count, 0))), said.sfreq or 1.0, said.units
        )
    named = hasattr(info, "get_channel_types") or said.ch_names is not None
    recording.stated_reference = reference
    if samples is not None:
        recording.source, recording.on_host = ArraySource(samples[None]), True
    describe_channels(recording, said, named)
    return recording


def _merged(said: Description, table: Table, name: str | None) -> Description:
    stated = {
        key: getattr(table, key) for key in ("sfreq", "ch_names", "ch_types", "units", "positions")
    }
    merged = replace(said, **{k: v for k, v in stated.items() if getattr(said, k) is None})
    if merged.sfreq is None:
        raise ValueError(
            f"{name} does not state its sampling rate. Pass --sfreq HZ (sfreq= in Python)."
        )
    return merged
