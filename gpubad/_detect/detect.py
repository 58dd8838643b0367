"""`detect`: one recording to a `Result`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpubad._detect.result import Result, keep_for_report
from gpubad._engine.collect import collect
from gpubad._engine.outcome import plain
from gpubad._engine.progress import Progress
from gpubad._engine.recording import Recording
from gpubad._engine.run import Job, place, resolve_method, run_group, running
from gpubad._engine.status import judge_recording
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._input.fingerprint import fingerprint
from gpubad._spatial.geometry import is_placed
from gpubad.criteria import Criterion
from gpubad.criteria._auto import AutoCriterion, model_hash

Method = str | Sequence[Criterion]


def detect(
    data: Any,
    sfreq: float | None = None,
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
    progress: bool | None = None,
    sensitivity: float = 1.0,
    ch_types: str | Sequence[str] | None = None,
    exclude_bad_segments: bool | None = None,
    reader_options: Mapping[str, Any] | None = None,
) -> Result:
    """Find the bad channels of a recording. The input is never changed.

    Parameters
    ----------
    data : array, Raw, Epochs or path
        An array is (channels, samples) or (epochs, channels, samples), from NumPy (a memmap
        too), torch, CuPy or any other Array API library.
    sfreq : float
        In Hz. Required for an array.
    method : str or sequence of criteria
        "auto", "prep", "relax", "tiered", "basic", or objects from `gpubad.criteria`.
    positions : array (channels, 3), mapping, montage, montage name or path
        By default those of the recording, or else those of standard channel names.
    ch_names, ch_types : sequence of str
        For an array. The type is "eeg" unless `units` says otherwise; types are judged apart.
    picks : names, indices, mask, slice or channel types
        The channels to judge. By default the electrodes and MEG sensors, as far as types, names
        and samples tell them from the rest.
    bads : names or indices
        Known to be bad: reported as "manual", and kept out of every statistic.
    reference : name, index or a list of them
        The recording reference, which is never bad. By default the one that the file states.
    units : str
        "V", "mV", "uV", "nV", "T", "pT", "fT", "T/m" or "fT/cm"; SI by default. Only criteria
        with an absolute threshold use it.
    backend : {"numpy", "torch", "cupy", "auto"}
        By default where the data lives. "auto" takes a GPU if there is one.
    device : str
        Such as "cuda:1" or "mps".
    dtype : {"float32", "float64"}
        The working precision; float32 by default.
    seed : int
        For RANSAC's subsets. It gives the same subsets as in pyprep.
    max_memory : int or str
        Working memory in bytes, or text such as "1GB". By default half of what the device has free.
    progress : bool
        By default a bar appears on long work in a terminal or a notebook.
    sensitivity : float
        For "auto": above 1 flags more channels, below 1 fewer.
    exclude_bad_segments : bool
        Leave out BAD annotations and stretches where the whole head is flat, NaN or huge, and do
        not filter across them or across joins. By default only "auto" does.
    reader_options : mapping
        Passed to MNE's reader when `data` is a path.

    Returns
    -------
    Result
    """
    resolve_method(method, sensitivity)  # a wrong method fails before a large file is read
    said = Description(
        sfreq, positions, ch_names, ch_types, picks, bads, reference, units, reader_options
    )
    return judge(
        load_recording(data, said),
        method=method,
        backend=backend,
        device=device,
        dtype=dtype,
        seed=seed,
        max_memory=max_memory,
        progress=progress,
        sensitivity=sensitivity,
        exclude_bad_segments=exclude_bad_segments,
        reader_options=reader_options,
    )


def judge(recording: Recording, **options: Any) -> Result:
    """`detect` for a recording that is open already. Options that describe it are ignored."""
    get, method = options.get, options.get("method", "auto")
    criteria = resolve_method(method, get("sensitivity", 1.0))
    budget = place(recording, get("backend"), get("device"), get("dtype"), get("max_memory"))
    job = Job(
        criteria, budget, get("seed", 0), get("exclude_bad_segments"), Progress(get("progress"))
    )
    result = run_detection(job, recording, method if isinstance(method, str) else "custom")
    result.parameters["reader_options"] = plain(dict(get("reader_options") or {}))
    if recording.on_host:
        result.fingerprint = fingerprint(recording)
    if recording.name is not None:
        keep_for_report(result, recording)
    return result


def run_detection(job: Job, recording: Recording, method_name: str) -> Result:
    result = judge_channels(job, recording, method_name)
    with running(job):
        judge_recording(result)
    return result


def judge_channels(job: Job, recording: Recording, method_name: str) -> Result:
    """Without the clustering and the status."""
    result = Result(
        recording.ch_names,
        recording.ch_types,
        recording.sfreq,
        recording.source.shape[2],
        np.zeros(len(recording.ch_names)),
        recording.positions if is_placed(recording.positions).any() else None,
        left_out=dict(recording.left_out),
        notes=list(recording.notes),
        parameters=plain(_parameters(job, recording, method_name)),
        source=recording.name,
    )
    with running(job):
        collect(
            recording,
            [run_group(job, recording, rows) for rows in recording.groups().values()],
            result,
        )
    return result


def _parameters(job: Job, recording: Recording, method_name: str) -> dict[str, Any]:
    def describe(criterion: Any) -> dict[str, Any]:
        fields = dataclasses.fields(criterion) if dataclasses.is_dataclass(criterion) else ()
        return {"name": criterion.name} | {f.name: getattr(criterion, f.name) for f in fields}

    by_auto = any(isinstance(criterion, AutoCriterion) for criterion in job.criteria)
    return {
        "method": method_name,
        **({"model": model_hash()} if by_auto else {}),
        "criteria": [describe(criterion) for criterion in job.criteria],
        "seed": None if isinstance(job.seed, np.random.RandomState) else job.seed,
        "backend": job.be.name,
        "device": str(job.be.device),
        "dtype": job.be.precision,
        "si_per_unit": recording.unit,
        "units_known": recording.unit_known,
        "sensor_geometry": recording.sensor_geometry,
        "exclude_bad_segments": job.exclude_bad_segments,
        "epoch_length": recording.epoch_length,
        "bad_in_file": recording.bad_in_file,
    }
