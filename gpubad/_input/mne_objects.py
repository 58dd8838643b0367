"""Recordings from MNE objects."""

import sys
from datetime import timedelta
from typing import Any

import numpy as np

from gpubad._common.units import parse_units
from gpubad._engine.recording import Recording
from gpubad._input import positions as sensor_positions
from gpubad._input.arrays import as_samples, check_shape
from gpubad._input.description import Description
from gpubad._input.quiet import quiet
from gpubad._input.sources import ArraySource, EpochSource, RawSource
from gpubad._input.timeline import Event, Timeline, marked_spans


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
        with quiet():
            inst = inst.copy()
            inst.drop_bad()
    shape = (
        1 if continuous else len(inst),
        len(inst.ch_names),
        int(inst.n_times) if continuous else len(inst.times),
    )
    if not inst.ch_names:
        raise ValueError(
            "It holds annotations and no signals, as a hypnogram does. Pass the recording itself."
        )
    check_shape(shape[continuous:], shape[1])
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
        recording.timeline = timeline_of(inst)
        spans = marked_spans(recording.timeline.events, recording.sfreq, shape[2])
        recording.annotated, recording.joins = spans
    else:
        recording.epoch_length = shape[2]
    return recording


def annotated_spans(raw: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sample ranges annotated as bad on all channels, and the joins between runs."""
    return marked_spans(timeline_of(raw).events, raw.info["sfreq"], raw.n_times)


def timeline_of(raw: Any) -> Timeline:
    """With each event on the sample that MNE's `events_from_annotations` gives it."""
    notes, date = raw.annotations, raw.info["meas_date"]
    onsets, durations = (np.nan_to_num(own).astype(float) for own in (notes.onset, notes.duration))
    first = timedelta(seconds=raw.first_time)  # in whole microseconds, as MNE has it
    samples = np.round((onsets - (first.total_seconds() if date else 0)) * raw.info["sfreq"])
    samples = samples.astype(np.int64) - (0 if date else raw.first_samp)
    extras = getattr(notes, "extras", None) or [{}] * len(notes)
    rows = zip(onsets.tolist(), durations.tolist(), notes.description, notes.ch_names, strict=True)
    events = [
        Event(onset - raw.first_time, duration, str(text), tuple(names), dict(more or {})).settled(
            raw.info["sfreq"], sample
        )
        for (onset, duration, text, names), more, sample in zip(
            rows, extras, samples.tolist(), strict=True
        )
    ]
    return Timeline(date and date + first, events)
