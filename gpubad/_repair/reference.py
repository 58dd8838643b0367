"""PREP's robust average reference: detect, interpolate, re-reference, repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpubad._backend import Array, backend_of, beside_its_data, precision_of, to_numpy, widen
from gpubad._common.checks import check_number, listing
from gpubad._detect.batch import deliver
from gpubad._detect.detect import Method, run_detection
from gpubad._detect.result import Result
from gpubad._engine.run import Job, place, resolve_method
from gpubad._engine.samples import filter_whole
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._input.mne_objects import is_mne
from gpubad._input.mne_parts import loaded_copy
from gpubad._input.quiet import quiet
from gpubad._input.sources import ArraySource
from gpubad._numerics.fir import mne_highpass
from gpubad._numerics.quantiles import median
from gpubad._repair.weights import centred_positions, scalp_electrodes
from gpubad._spatial.splines import repair_matrix
from gpubad.criteria import PSD, preset


@dataclass(frozen=True, eq=False, repr=False)
class RobustReference:
    """What `robust_reference` returns.

    Attributes
    ----------
    data : array or Raw
        Re-referenced, of the input's kind. A Raw has the channels that are still bad marked.
    reference_signal : array (samples,)
        What was subtracted.
    interpolated : list of int
    original, referenced, remaining : Result
        Detections on the input, after re-referencing, and on `data`.
    """

    data: Any
    reference_signal: Array
    interpolated: list[int]
    original: Result
    referenced: Result
    remaining: Result

    def __repr__(self) -> str:
        return (
            f"<RobustReference: interpolated {self.interpolated}, still bad {self.remaining.bads}>"
        )


@beside_its_data
def robust_reference(
    data: Any,
    sfreq: float | None = None,
    *,
    method: Method | None = None,
    positions: Any = None,
    ch_names: Sequence[str] | None = None,
    bads: Any = (),
    units: str | None = None,
    max_iterations: int = 4,
    interpolate: bool = True,
    seed: int = 0,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
) -> RobustReference:
    """Re-reference EEG to the average that it would have if no channel were bad.

    Parameters
    ----------
    data : array (channels, samples) or Raw
        It must fit in memory. Channels that are not EEG stay as they are.
    method : str or sequence of criteria
        By default "prep" with `criteria.PSD`, which gives the result of ``pyprep.Reference``.
    max_iterations : int
        Counted as pyprep counts them.
    interpolate : bool
        Whether to interpolate the channels that are bad under the new reference.
    sfreq, positions, ch_names, bads, units, seed, backend, device, dtype
        As in `detect`. Every EEG channel needs a position.
    """
    check_number("max_iterations", max_iterations, 0, integer=True)
    check_number("seed", seed, 0, 2**32 - 1, integer=True)
    if not (is_mne(data) and hasattr(data, "n_times")) and getattr(data, "ndim", None) != 2:
        raise ValueError("robust_reference needs a Raw or an array (channels, samples).")
    criteria = [*preset("prep"), PSD()] if method is None else resolve_method(method)
    referencing = _Referencing(
        data, Description(sfreq, positions, ch_names, bads=bads, units=units)
    )
    # One generator runs through all the detections, as in pyprep.
    job = Job(
        criteria, place(referencing.recording, backend, device, dtype), np.random.RandomState(seed)
    )
    with job.be.session():
        return referencing.run(job, max_iterations, interpolate)


class _Referencing:
    """All signals hold every row of the input; weights over rows select the EEG."""

    job: Job

    def __init__(self, data: Any, said: Description) -> None:
        self.data = loaded_copy(data) if is_mne(data) else data
        recording = load_recording(self.data, said)
        layout, self.count = recording.layout(), len(recording.ch_names)
        self.eeg = (layout.types == "eeg") & ~self.mask(layout.outside)
        unplaced = np.array(layout.names)[self.eeg & ~scalp_electrodes(layout)]
        if len(unplaced) or not self.eeg.any():
            raise ValueError(
                "robust_reference needs EEG channels that all have positions; missing: "
                f"{listing(unplaced) or 'the EEG'}. Pass positions=."
            )
        self.positions = centred_positions(layout, info=self.data.info if is_mne(data) else None)
        others = dict.fromkeys(np.flatnonzero(~self.eeg).tolist(), "not EEG")
        manual = [row for row in recording.manual if self.eeg[row]]
        self.recording = replace(recording, left_out=others | recording.left_out, manual=manual)

    def mask(self, rows: Any) -> np.ndarray:
        return np.isin(range(self.count), list(rows))

    def detect(self, x: Array, known: Any, *, prefiltered: bool = False) -> Result:
        source = ArraySource(x[None, ...])
        changed = replace(
            self.recording, source=source, manual=sorted(known), prefiltered=prefiltered
        )
        return run_detection(self.job, changed, "robust_reference")

    def repair_matrix(self, bads: Any) -> np.ndarray:
        bad = self.mask(bads)
        if np.count_nonzero(self.eeg & ~bad) < 2:
            raise ValueError(
                "Too few good channels are left for a robust reference. Check the recording."
            )
        return np.asarray(np.diag(~bad) + repair_matrix(self.positions, bad, self.eeg & ~bad))

    def run(self, job: Job, max_iterations: int, interpolate: bool) -> RobustReference:
        self.job = job
        recording = self.recording
        original = run_detection(job, recording, "robust_reference")
        unusable = {
            row
            for name in ("nan", "flat", "snr", "manual")
            for row in original.by_criterion.get(name, [])
        }
        noisy = self.find_noisy(original, unusable, max_iterations)

        # Applied at the data's own precision and place, since this is the output.
        whole = recording.source.read(np.arange(self.count), 0, recording.source.shape[2])[0, ...]
        x = widen(whole, job.be.precision)
        home = backend_of(x, precision_of(x))
        xp, eeg = home.xp, home.asarray(self.eeg[:, None])

        def combine(matrix: np.ndarray, signals: Array) -> Array:
            used = np.flatnonzero(matrix.any(axis=0))
            return home.matmul(
                home.asarray(matrix[:, used]), xp.take(signals, home.asarray(used), axis=0)
            )

        reference = combine(self.repair_matrix(noisy)[self.eeg].mean(axis=0)[None], x)
        x = xp.where(eeg, x - reference, x)
        referenced = remaining = self.detect(x, recording.manual)
        bad = sorted({*referenced.bads, *unusable})
        if interpolate:
            matrix = self.repair_matrix(bad) * self.eeg[:, None]
            x = xp.where(eeg, combine(matrix, x), x)
            correction = combine((self.eeg / self.eeg.sum())[None], x)
            x, reference = xp.where(eeg, x - correction, x), reference + correction
            remaining = self.detect(x, ())
        out = self.data
        if is_mne(out):
            kept = [name for name in out.info["bads"] if not self.eeg[out.ch_names.index(name)]]
            out._data[:] = to_numpy(x)
            out.info["bads"] = kept + [
                out.ch_names[row] for row in (remaining.bads if interpolate else bad)
            ]
            # MNE's way to note a custom reference without changing the data.
            with quiet():
                out.set_eeg_reference([])
        else:
            out, reference = deliver(x, home, out), deliver(reference, home, out)
        return RobustReference(
            out, reference[0, ...], bad if interpolate else [], original, referenced, remaining
        )

    def find_noisy(self, original: Result, unusable: set[int], max_iterations: int) -> set[int]:
        """Every channel that is bad under any of the successive estimates of the reference."""
        be, recording = self.job.be, self.recording
        x = filter_whole(
            self.job.budget, recording.source, np.arange(self.count), mne_highpass(recording.sfreq)
        )
        members = self.eeg & ~self.mask(unusable)
        self.repair_matrix(unusable)
        shifted = be.asarray(members[:, None].astype(float))
        reference = median(
            be, be.xp.matrix_transpose(be.xp.take(x, be.asarray(np.flatnonzero(members)), axis=0))
        )
        broken = original.by_criterion["nan"]
        noisy = {*broken, *original.by_criterion.get("flat", [])}
        for iteration in range(max_iterations + 2):
            known = {*broken, *(recording.manual if iteration == 0 else ())}
            found = set(self.detect(x - shifted * reference, known, prefiltered=True).bads)
            settled = iteration > 1 and found <= noisy
            noisy |= found
            if settled:
                break
            reference = be.matmul(
                be.asarray(self.repair_matrix(noisy)[members].mean(axis=0)[None]), x
            )
        return noisy
