"""Writes a result back into an MNE object or a BIDS dataset."""

from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.spans import in_samples, spans_without
from gpubad._common.writing import PathLike
from gpubad._detect.belonging import source_file, warn_if_foreign
from gpubad._detect.detect import detect
from gpubad._detect.result import Result
from gpubad._engine.outcome import at_rate
from gpubad._input import bids
from gpubad._input.description import Description
from gpubad._input.mne_objects import annotated_spans, from_mne, is_mne
from gpubad._input.timeline import BAD_SEGMENT
from gpubad._report.wording import criteria_of


def mark_bads(inst: Any, result: Result | None = None, **options: Any) -> Any:
    """A copy of a Raw or Epochs with the bad channels added to ``info["bads"]``.

    A Raw also gets a "BAD_gpubad" annotation on each bad segment, and a "gpubad_<criterion>"
    annotation on the channel wherever an intermittent channel is bad. The latter do not start
    with BAD, because MNE would then reject those times for all channels.

    Parameters
    ----------
    inst : Raw or Epochs
    result : Result
        By default ``detect(inst, **options)``.
    """
    if not is_mne(inst):
        raise TypeError(f"mark_bads needs an MNE Raw or Epochs, got {type(inst).__name__}.")
    if result is None:
        result = detect(inst, **options)
    elif options:
        raise ValueError("Pass either a result or options for detect, not both.")
    if result.ch_names != list(inst.ch_names):
        raise ValueError(
            "This result was made from other channels than the data has. Detect again."
        )
    out = inst.copy()
    out.info["bads"] = list(dict.fromkeys([*out.info["bads"], *result.bad_names]))
    if not hasattr(out, "n_times"):
        return out
    sfreq = at_rate(result, out.info["sfreq"], out.n_times).sfreq
    warn_if_foreign(result, from_mne(inst, Description()).source, sfreq)
    mark_segments(out, in_samples(result.bad_segments, sfreq))
    for row, spans in result.spans.items():
        _annotate(out, spans, f"gpubad_{criteria_of(result, row)[0]}", [result.ch_names[row]])
    return out


def _annotate(raw: Any, seconds: Any, description: str, channels: list[str]) -> None:
    start, stop = np.reshape(seconds, (-1, 2)).T
    if len(start):
        raw.annotations.append(
            start + raw.first_time, stop - start, description, ch_names=[channels] * len(start)
        )


def mark_segments(raw: Any, segments: np.ndarray) -> None:
    """Annotate these sample ranges as bad, in place, where they are not yet."""
    new = spans_without(segments, annotated_spans(raw)[0], raw.n_times)
    _annotate(raw, new / raw.info["sfreq"], BAD_SEGMENT, [])


def write_bids_status(result: Result, path: PathLike | None = None) -> Path:
    """Write ``status`` and ``status_description`` to a recording's channels.tsv, and return it.

    Every other cell stays as it is, and so does a channel that is already marked bad.

    Parameters
    ----------
    result : Result
    path : path or BIDSPath
        The recording; by default the file that `result` was made from.
    """
    if path is None and result.source is None:
        raise ValueError("This result was not made from a file: pass the recording's path.")
    if (recording := path or source_file(result)) is None:
        raise ValueError(f"{result.source} was not found: pass the recording's path.")
    return write_status(result, bids.own_table(Path(recording)))


def write_status(result: Result, table: Path) -> Path:
    bad = {result.ch_names[row]: "; ".join(result.reasons[row]) for row in result.bads}
    unjudged = {*result.left_out, *result.bads, *result.over_cap}
    good = [name for row, name in enumerate(result.ch_names) if row not in unjudged]
    inherited = [result.ch_names[row] for row in result.parameters.get("bad_in_file", [])]
    return bids.write_status(table, [] if result.unreliable else good, bad, inherited)
