"""`detect_batch`: many items at once, to a mask that stays on the device."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpubad._backend import Array, Backend, backend_of, is_array
from gpubad._common.spans import pieces
from gpubad._detect.detect import Method
from gpubad._engine.recording import Recording
from gpubad._engine.run import Job, bad_mask, place, resolve_method, run_group, running
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._input.sources import ArraySource


def detect_batch(
    data: Array,
    sfreq: float,
    *,
    method: Method = "auto",
    positions: Any = None,
    ch_names: Sequence[str] | None = None,
    picks: Any = None,
    bads: Any = (),
    reference: Any = None,
    units: str | None = None,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    seed: int = 0,
    max_memory: int | float | str | None = None,
    sensitivity: float = 1.0,
    ch_types: str | Sequence[str] | None = None,
) -> Array:
    """Judge many independent windows or recordings of one montage at once.

    Parameters
    ----------
    data : array (batch, channels, samples)
    sfreq, method, ...
        As in `detect`; they hold for every item.

    Returns
    -------
    array (batch, channels) of bool
        True where `detect` on that item reports the channel. It is an array of the input's
        library, on the input's device.
    """
    if not is_array(data) or data.ndim != 3:
        got = f"shape {tuple(data.shape)}" if is_array(data) else type(data).__name__
        raise ValueError(f"detect_batch needs an array (batch, channels, samples), got {got}.")
    criteria = resolve_method(method, sensitivity)
    said = Description(sfreq, positions, ch_names, ch_types, picks, bads, reference, units)
    recording = load_recording(data, said, batch=True)
    array = recording.source.array
    assert array is not None
    job = Job(criteria, place(recording, backend, device, dtype, max_memory), seed)
    be = job.be
    items, channels, samples = recording.source.shape
    groups = list(recording.groups().values())

    def judge(some: slice) -> Array:
        part = dataclasses.replace(recording, source=ArraySource(array[some, ...]))
        return _mask(job, part, groups)

    # As many items at a time as make a tile: a cache's worth on a CPU, many on a GPU.
    per_part = min(job.budget.block // 2, job.budget.tile) // (channels * max(samples, channels))
    with running(job):
        mask = be.xp.concat(list(be.map(judge, pieces(0, items, per_part))), axis=0)
    return deliver(mask, be, data)


def _mask(job: Job, recording: Recording, groups: list[np.ndarray]) -> Array:
    be, xp = job.be, job.be.xp
    items, channels, _ = recording.source.shape
    contexts = [run_group(job, recording, rows) for rows in groups]
    # Two more columns serve the channels that were not judged: one good, one bad.
    column = np.zeros(channels, np.int64)
    column[recording.manual] = 1
    judged = np.concatenate(groups)
    column[judged] = 2 + np.arange(len(judged))
    constants = [be.full((items, 1), value) for value in (False, True)]
    return xp.take(
        xp.concat([*constants, *map(bad_mask, contexts)], axis=1), be.asarray(column), axis=1
    )


def deliver(x: Array, be: Backend, like: Array) -> Array:
    """`x`, computed by `be`, in the library and on the device of `like`."""
    home = backend_of(like)
    return x if home.holds(x) else home.upload(be.to_host(x))
