"""Trials and neighbourhoods in each of the forms that users have them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpubad._backend import backend_of, beside_its_data, is_array, to_numpy, widen
from gpubad._common.checks import check_positive, resolve_indices
from gpubad._engine.recording import Recording
from gpubad._input.arrays import as_samples
from gpubad._input.assemble import is_path, load_recording
from gpubad._input.description import ANY_RATE, Description
from gpubad._input.mne_objects import is_mne
from gpubad._spatial.geometry import is_placed
from gpubad._spatial.neighbors import nearest_sensors, to_adjacency

DEFAULT_NEIGHBORS = 4


@beside_its_data
def load_trials(
    data: Any, said: Description, trial_seconds: float | None
) -> tuple[Recording, np.ndarray]:
    """The trials laid end to end, and the (trials, 2) sample range of each."""
    if trial_seconds is not None:
        check_positive("trial_seconds", trial_seconds)
    elif said.sfreq is None and not is_mne(data) and not is_path(data):
        said = replace(said, sfreq=ANY_RATE)
    lengths = None
    if (
        isinstance(data, list | tuple)
        and data
        and all(getattr(item, "ndim", 0) == 2 for item in data)
    ):
        data, lengths = _end_to_end([as_samples(item) for item in data])
    recording = load_recording(data, said)
    total, continuous = (
        recording.source.shape[2],
        lengths is None and recording.epoch_length is None,
    )
    if continuous != (trial_seconds is not None):
        raise ValueError(
            "Pass trial_seconds= to cut a continuous recording into trials."
            if continuous
            else "The data is already in trials; leave trial_seconds out."
        )
    if lengths is None:
        length = recording.epoch_length or round((trial_seconds or 0) * recording.sfreq)
        if not 2 <= length <= total:
            raise ValueError(
                f"trial_seconds must give from 2 to {total} samples, and gives {length}."
            )
        lengths = np.full(total // length, length)
    stops = np.cumsum(lengths)
    return recording, np.column_stack([stops - lengths, stops])


def _end_to_end(trials: list[Any]) -> tuple[Any, np.ndarray]:
    """With room at the end, because every trial is read at the length of the longest."""
    lengths = np.array([trial.shape[1] for trial in trials])
    if len({trial.shape[0] for trial in trials}) > 1 or lengths.min() < 1:
        raise ValueError(
            "Every trial must be (channels, samples), with the same channels and some samples."
        )
    xp = backend_of(trials[0]).xp
    wide = [widen(trial, "float32") for trial in trials]
    return xp.concat([*wide, wide[int(lengths.argmax())] * np.nan], axis=1), lengths


def resolve_adjacency(given: Any, recording: Recording) -> np.ndarray:
    """(channels, channels): row i marks the neighbours of channel i."""
    names, count = recording.ch_names, len(recording.ch_names)
    if given is None:
        judged = np.isin(range(count), np.concatenate(list(recording.groups().values())))
        positions = np.where(judged[:, None], recording.positions, np.nan)
        if not is_placed(positions).any():
            raise ValueError("This metric needs neighbours. Pass neighbors= or positions=.")
        return to_adjacency(
            nearest_sensors(positions, DEFAULT_NEIGHBORS, np.array(recording.ch_types))
        )
    if isinstance(given, Mapping):
        adjacency = np.zeros((count, count), bool)
        for channel, others in given.items():
            adjacency[
                resolve_indices("neighbors", channel, count, names),
                resolve_indices("neighbors", others, count, names),
            ] = True
        return adjacency
    dense = (
        given.toarray()
        if hasattr(given, "toarray")
        else to_numpy(given)
        if is_array(given)
        else np.array(given)
    )
    if dense.shape != (count, count):
        raise ValueError(
            f"neighbors must be a mapping or a matrix of shape {(count, count)}, got shape "
            f"{dense.shape}. gpubad.find_neighbors builds one from positions."
        )
    return np.asarray(dense != 0)
