"""Whether a stored result belongs to a recording, and where its own file is."""

import glob
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpubad._common.checks import listing
from gpubad._common.errors import warn
from gpubad._common.units import units_of
from gpubad._engine.outcome import Outcome, at_rate
from gpubad._engine.recording import Recording, Source
from gpubad._input.assemble import load_recording
from gpubad._input.bids_layout import entities, suffix_of
from gpubad._input.description import Description
from gpubad._input.fingerprint import other_channels, shares_no_band


def reading_options(result: Outcome, path: Path) -> dict[str, Any]:
    """What was said about the file for the detection, so that it need not be said again."""

    def beside(value: Any) -> Any:
        if isinstance(value, list):
            return [beside(item) for item in value]
        is_file = isinstance(value, str) and "." in value and (path.parent / value).is_file()
        return str(path.parent / value) if is_file else value

    said = result.parameters
    units = units_of(said.get("si_per_unit", 1.0), result.ch_types[0])
    for_reader = {key: beside(value) for key, value in said.get("reader_options", {}).items()}
    return {
        "sfreq": result.sfreq,
        "units": units if said.get("units_known") and not said.get("sensor_geometry") else None,
        "reader_options": for_reader or None,
    }


def check_belongs(result: Outcome, recording: Recording) -> None:
    """A result without a fingerprint is known by its channels and its length alone."""
    if result.ch_names != recording.ch_names:
        raise ValueError("This result was made from another recording. Detect again.")
    at_rate(result, recording.sfreq, recording.source.shape[2])
    if rows := other_channels(result, recording.source):
        names = listing((result.ch_names[row] for row in rows), 4)
        raise ValueError(
            f"This result was made from another recording: the samples of {names} differ. "
            "Detect again."
        )


def warn_if_foreign(result: Any, source: Source, sfreq: float) -> None:
    """In Python the data may have been processed past recognition, so this is no error."""
    if getattr(result, "_stored_in", None) is None:
        return
    try:
        at_rate(result, sfreq, source.shape[2])
    except ValueError:
        return  # such as epochs, which show in themselves that they are other data
    if shares_no_band(result, source):
        warn(
            f"This result was made from other samples ({result.source or 'not from a file'}). "
            "Detect again, unless the data is a processed copy of those."
        )


def reopen(result: Outcome, path: Path) -> Recording:
    """With the channels as the result has them."""
    options = reading_options(result, path) | {"units": None, "picks": slice(None)}
    options |= {"ch_names": result.ch_names, "ch_types": result.ch_types}
    return load_recording(path, Description.from_options(options))


def source_file(result: Any) -> Path | None:
    """The file that was judged. A stored result has only its name, so it is looked for near the
    working folder and the result's own, and known by its samples."""
    if result.source is None:
        return None
    named = Path(result.source)
    if result.fingerprint is None or result._stored_in is None:
        return named if named.exists() else None
    folders = dict.fromkeys([Path.cwd(), result._stored_in, *result._stored_in.parents[:2]])
    in_bids = [f"{key}-{entities(named)[key]}" for key in ("sub", "ses") if key in entities(named)]
    places = [named, Path(*in_bids, suffix_of(named), named)] if in_bids else [named]
    patterns = [above + glob.escape(str(place)) for above in ("", "*/") for place in places]
    for file in (file for pattern in patterns for own in folders for file in own.glob(pattern)):
        with suppress(OSError, ValueError, ImportError):
            check_belongs(result, reopen(result, file))
            return file
    return None
