"""Writes a recording with MNE's writers, and finds out what the format did not keep."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.errors import one_line
from gpubad._common.units import MEG_TYPES
from gpubad._input.positions import from_info
from gpubad._spatial.geometry import is_placed

FORMATS = {".fif": "FIF", ".fif.gz": "FIF", ".edf": "EDF", ".vhdr": "BrainVision"}
# EDF's header has room for these years, and for names of this length.
_EDF_YEARS, _EDF_NAME = range(1985, 2085), 16
# Rounding matters from this share of a channel's usual step from sample to sample.
_COARSE = 0.05
_COMPARED_SECONDS = 10


def format_of(path: Path) -> str:
    found = next((name for end, name in FORMATS.items() if path.name.endswith(end)), None)
    if found is None:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(FORMATS)}.")
    return found


def check_format(path: Path, ch_types: list[str], epoched: bool) -> None:
    name = format_of(path)
    if name != "FIF" and (epoched or set(ch_types) & set(MEG_TYPES)):
        raise ValueError(f"{name} cannot hold {'epochs' if epoched else 'MEG'}. Write a .fif file.")


def write(inst: Any, path: Path, double: bool) -> list[str]:
    """Returns what was lost, in sentences."""
    import mne

    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore")  # the losses say the same, and only what holds
        if format_of(path) == "FIF":
            inst.save(path, fmt="double" if double else "single")
            return []
        exported, losses = _fit_for(format_of(path), inst)
        try:
            exported.export(path, physical_range="channelwise")
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"{format_of(path)} cannot hold this recording ({one_line(error)}). "
                "Write a .fif file."
            ) from error
        return losses + _losses(exported, mne.io.read_raw(path))


def _fit_for(name: str, raw: Any) -> tuple[Any, list[str]]:
    """`raw`, loaded and changed where the format would refuse it."""
    losses: list[str] = []
    raw.load_data()
    if name != "EDF":
        return raw, losses
    if not np.isfinite(raw._data).all():
        np.nan_to_num(raw._data, copy=False, posinf=0.0, neginf=0.0)
        losses.append("NaN and infinite samples became zero.")
    date = raw.info["meas_date"]
    if date is not None and date.year not in _EDF_YEARS:
        raw.set_meas_date(None)
        losses.append(f"The date is lost: EDF cannot hold the year {date.year}.")
    plain = {own: own.encode("ascii", "replace").decode() for own in raw.ch_names}
    short = {
        own: f"{plain[own][: _EDF_NAME - 5]}~{row}"
        for row, own in enumerate(raw.ch_names)
        if len(own) > _EDF_NAME or plain[own] != own
    }
    if short:
        raw.rename_channels(short)
        losses.append(f"Channels were renamed: {listing(f'{a} to {b}' for a, b in short.items())}.")
    return raw, losses


def _losses(raw: Any, back: Any) -> list[str]:
    """By reading the file back, so that this holds for whichever MNE wrote it."""
    losses = []
    if len(back.ch_names) != len(raw.ch_names):
        return [f"Channels are lost: {listing(sorted(set(raw.ch_names) - set(back.ch_names)))}."]
    pairs = zip(raw.ch_names, raw.get_channel_types(), back.get_channel_types(), strict=True)
    if retyped := [name for name, own, now in pairs if own != now]:
        losses.append(f"The channel type is lost for {listing(retyped)}.")
    if is_placed(from_info(raw.info)).sum() > is_placed(from_info(back.info)).sum():
        losses.append("The positions are lost.")
    if set(raw.info["bads"]) - set(back.info["bads"]):
        losses.append(f"The marks on the bad channels are lost: {listing(raw.info['bads'])}.")
    if raw.info["projs"]:
        losses.append("The projectors are lost.")
    date, now = raw.info["meas_date"], back.info["meas_date"]
    if date is not None and (now is None or abs((date - now).total_seconds()) > raw.first_time + 1):
        losses.append("The date is lost.")
    if back.n_times != raw.n_times:
        losses.append(f"{back.n_times - raw.n_times} samples were added to fill the last record.")
    if len(back.annotations) < len(raw.annotations):
        losses.append(f"{len(raw.annotations) - len(back.annotations)} annotations are lost.")
    if renamed := sorted(set(raw.annotations.description) - set(back.annotations.description)):
        losses.append(
            f"Annotations are read back under other names, with a prefix: {listing(renamed, 4)}."
        )
    stop = min(raw.n_times, round(_COMPARED_SECONDS * raw.info["sfreq"]))
    own, stored = raw.get_data(stop=stop), back.get_data(stop=stop)
    steps = np.diff(own).std(axis=1)
    coarse = ((own - stored).std(axis=1) > _COARSE * steps) & (steps > 0)
    if coarse.any():
        losses.append(
            f"Samples are rounded or rescaled in {listing(np.array(raw.ch_names)[coarse])}."
        )
    return losses
