"""Builds the `Recording` from the user's data and options."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._backend import is_array
from gpubad._common.checks import as_items, check_number
from gpubad._common.limits import MAX_CHANNELS
from gpubad._common.units import DATA_TYPES
from gpubad._engine.recording import Recording
from gpubad._input import positions as sensor_positions
from gpubad._input.arrays import from_array, unnamed_recording
from gpubad._input.bids import stated_reference
from gpubad._input.channels import describe_channels
from gpubad._input.description import Description
from gpubad._input.files import open_file
from gpubad._input.mne_objects import from_mne, is_mne, recording_from_info
from gpubad._input.sources import ArraySource
from gpubad._input.table import Table


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def load_recording(data: Any, said: Description, *, batch: bool = False) -> Recording:
    """With `batch`, the first of three axes counts independent items instead of epochs."""
    name, notes, reference = None, [], None
    if is_path(data):
        name = os.fspath(data)
        data = open_file(name, said.sfreq, said.reader_options)
        reference = data.reference if isinstance(data, Table) else stated_reference(Path(name))
    elif said.reader_options:
        raise ValueError("reader_options applies only when data is a path.")
    if isinstance(data, Table):
        said, notes, data = _merged(said, data, name), data.notes, data.samples
    recording = from_mne(data, said) if is_mne(data) else from_array(data, said, batch)
    recording.name = name
    recording.notes += notes
    recording.stated_reference = reference
    recording.on_host = not batch and isinstance(recording.source.array, np.ndarray | None)
    describe_channels(recording, said, named=is_mne(data) or said.ch_names is not None)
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
