"""Recordings from MNE objects."""

import sys
from typing import Any

import numpy as np

from gpubad._common.units import parse_units
from gpubad._engine.recording import Recording
from gpubad._input import positions as sensor_positions
from gpubad._input.arrays import as_samples, check_shape
from gpubad._input.description import Description
from gpubad._input.sources import ArraySource, EpochSource, RawSource


def is_mne(data: Any) -> bool:
    mne = sys.modules.get("mne")
    return mne is not None and isinstance(data, mne.io.BaseRaw | mne.BaseEpochs)


def recording_from_info(info: Any, said: Description, source: Any) -> Recording:
    names = list(info["ch_names"])
    return Recording(
        source,
        float(info["sfreq"]),
        names,
        list(info.get_channel_types()),
        sensor_positions.from_info(info),
        1.0 if said.units is None else parse_units(said.units)[0],
        unit_known=True,
        sensor_geometry=True,
        manual=[names.index(name) for name in info["bads"]],
    )


def from_mne(inst: Any, said: Description) -> Recording:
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
    recording = recording_from_info(info, said, source)
    recording.inst = inst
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
