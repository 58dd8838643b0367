"""Recordings from bare arrays."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpubad._backend import Array, computable, is_array, is_real
from gpubad._common.checks import as_items, check_number
from gpubad._common.limits import MAX_CHANNELS, MAX_SFREQ
from gpubad._common.units import parse_units
from gpubad._engine.recording import Recording
from gpubad._input import positions as sensor_positions
from gpubad._input.description import Description
from gpubad._input.sources import ArraySource, EpochSource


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
    if not (data.dtype.kind in "iuf" if isinstance(data, np.ndarray) else is_real(data)):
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


def from_array(data: Any, said: Description, batch: bool) -> Recording:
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
    return replace(
        unnamed_recording(source, sfreq, said.units), epoch_length=shape[2] if epoched else None
    )


def unnamed_recording(source: Any, sfreq: float, units: str | None) -> Recording:
    count = source.shape[1]
    unit, ch_type = (1.0, "eeg") if units is None else parse_units(units)
    names, positions = [str(row) for row in range(count)], sensor_positions.no_positions(count)
    return Recording(
        source, float(sfreq), names, [ch_type] * count, positions, unit, units is not None
    )
