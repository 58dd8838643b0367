"""FIF, through MNE's writer, which is fed block by block."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from gpubad._input.fif_buffers import FifSource
from gpubad._input.sources import EpochSource
from gpubad._input.timeline import Event
from gpubad._output import fif_tags
from gpubad._output.check import Found, Promise, fif_units
from gpubad._output.description import (
    FIF_UNITS,
    Unit,
    electrodes,
    misread_units,
    place_electrodes,
    units,
)
from gpubad._output.edf.triggers import cut_by_mne
from gpubad._output.events import NOT_RECORDED, at_stored_rate, converted
from gpubad._output.fif_samples import Computed, Feed
from gpubad._output.repaired import Repaired
from gpubad._output.rounding import NEARLY, SINGLE, Survey, about
from gpubad._output.tracks import Track, at_one_rate
from gpubad._output.wording import fitted_names, fitted_texts, in_ascii

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Over all channels. MNE turns each buffer over as it writes and reads it, which is slow unless it
# fits the cache.
_BUFFER_SAMPLES, _LONGEST_BUFFER_SECONDS = 1 << 18, 10.0
_NO_UNIT = -1
_INTEGERS = ("short", "int")
_SAME_UNITS = {"degc": "degC", "deg c": "degC", "°c": "degC", "c": "degC"}
SPLIT_SIZE = fif_tags.PART_BYTES


def write(repaired: Repaired, path: Path) -> Promise:
    recording, own_units = repaired.recording, units(repaired)
    track, losses = at_one_rate(repaired)
    track, placement, events, lost = converted(repaired, track)
    events, retimed = at_stored_rate(events, track, float(np.float32(track.sfreq)))
    events, reworded = fitted_texts(events, _text)
    in_si = np.array([unit.scale / (unit.volts or _si(unit)) for unit in own_units])
    track = replace(track.divided(in_si), sfreq=float(np.float32(track.sfreq)))
    info, undescribed = _info(repaired, own_units, track.sfreq)
    losses += lost + retimed + reworded + undescribed + cut_by_mne(repaired)
    losses += misread_units(repaired)

    first = getattr(recording.inst, "first_samp", 0)
    save = partial(_save_raw, repaired, info, events, first, path)
    read_back = partial(_read_raw, path)
    start = info["meas_date"] and info["meas_date"] + timedelta(seconds=first / track.sfreq)
    if recording.epoch_length is not None:
        epochs = _epochs(repaired, info)
        save, read_back = partial(_save_epochs, epochs, path), partial(_read_epochs, path)
        events, start = _events_of(epochs), info["meas_date"]
    kind = _save(repaired, track, info, save)
    steps = _scales(info) * (kind == "int")
    precision = {"single": 2 * SINGLE, "double": NEARLY, "int": 0.0}[kind]
    verbatim = np.full(len(steps), kind == "int")
    return Promise(
        read_back, list(info["ch_names"]), fif_units(info), [track], events, start, placement,
        steps, precision, verbatim, losses, info=info,
    )  # fmt: skip


def _si(unit: Unit) -> float:
    """What is no voltage keeps the number that MNE read, unless the user gave its unit."""
    return 1.0 if unit.name in ("T", "T/m", "V/m2") else unit.scale


def _text(text: str) -> str:
    """MNE's own spelling of what Latin-1 lacks."""
    text = text.replace("{COLON}", "{colon}").replace("\0", " ")
    return text.encode("latin-1", "xmlcharrefreplace").decode("latin-1") or "n/a"


def _stored(repaired: Repaired) -> str:
    """The kind of number in the source, if that is a continuous FIF."""
    inst = repaired.recording.inst
    return str(inst.orig_format) if isinstance(inst, mne.io.Raw) else ""


def _scales(info: Any) -> np.ndarray:
    return np.array([abs(channel["cal"] * channel["range"]) for channel in info["chs"]])


def _info(repaired: Repaired, own_units: list[Unit], sfreq: float) -> tuple[Any, list[str]]:
    info, recording = repaired.info.copy(), repaired.recording
    if not repaired.in_dataset:
        place_electrodes(info, recording.positions[repaired.kept])
    losses = (
        _retype(info, repaired, own_units) if recording.stated_units or not recording.inst else []
    )
    # The file holds a scale in float32, and for floats no range. Codes must not go through either.
    for channel, is_code, unit in zip(info["chs"], repaired.triggers, own_units, strict=True):
        stays = _stored(repaired) in _INTEGERS or (_stored(repaired) and channel["range"] == 1)
        exact = is_code and unit.scale == 1 and not stays
        channel["cal"] = 1.0 if exact else float(np.float32(channel["cal"]))
    start, cropped = repaired.timeline.start, getattr(recording.inst, "first_time", 0.0)
    date = start - timedelta(seconds=cropped) if start else info["meas_date"]
    if date and abs((date - _EPOCH).total_seconds()) >= 2**31:
        losses.append(f"The date is lost: FIF cannot hold the year {date.year}.")
        date = None
    if date != info["meas_date"]:
        info.set_meas_date(date)
    with info._unlock():
        info["sfreq"], info["lowpass"] = sfreq, min(info["lowpass"], sfreq / 2)
    names, renamed = fitted_names(info["ch_names"], in_ascii)
    if renamed:
        mne.rename_channels(info, dict(zip(info["ch_names"], names, strict=True)))
    return info, losses + renamed


def _retype(info: Any, repaired: Repaired, own_units: list[Unit]) -> list[str]:
    """Readers call an oximeter EEG, and its 95% then become 95 V."""
    on_body = electrodes(repaired.recording)[repaired.kept]
    codes = {name: code for code, name in FIF_UNITS.items()}
    types, lost = info.get_channel_types(), np.zeros(len(own_units), bool)
    for row, (unit, channel) in enumerate(zip(own_units, info["chs"], strict=True)):
        if unit.volts and types[row] == "misc":
            channel["unit"] = codes["V"]
        elif unit.name and not unit.volts and not on_body[row] and types[row] != "stim":
            if types[row] == "eeg":
                info.set_channel_types({channel["ch_name"]: "misc"})
            name = _SAME_UNITS.get(unit.name.lower(), unit.name)
            channel["unit"], lost[row] = codes.get(name, _NO_UNIT), name not in codes
    named = [f"{name} ({unit.name})" for name, unit in zip(repaired.names, own_units, strict=True)]
    return about("FIF has no name for the unit of {}. The numbers are kept.", named, lost)


def _save(repaired: Repaired, track: Track, info: Any, save: Any) -> str:
    """In the narrowest kind of number that holds the source. Returns that kind."""
    inst, stored = repaired.recording.inst, _stored(repaired)
    repaired.progress.begin("writing")
    if stored in _INTEGERS:
        scales = _scales(info)[:, None]

        def on_integers(block: np.ndarray, start: int, stop: int) -> None:
            nearest = np.rint(block / scales)
            block[:] = (nearest + np.sign(nearest) / 4) * scales  # MNE rounds towards zero

        save(track.mapped(on_integers), "int")
        return "int"
    parts = getattr(inst, "_raw", None) if type(inst).__name__ == "EpochsFIF" else None
    if getattr(inst, "orig_format", "") != "double" and not (parts and parts[0].fmt == ">f8"):
        survey = Survey(len(track.rows))
        save(track, "single", survey)
        if stored == "single" or not np.any(survey.beyond_single()):
            return "single"
    save(track, "double")
    return "double"


def _save_raw(
    repaired: Repaired,
    info: Any,
    events: Sequence[Event],
    first: int,
    path: Path,
    track: Track,
    kind: str,
    survey: Survey | None = None,
) -> None:
    raw = Computed(info.copy(), first, Feed(track, kind, repaired.progress, survey))
    renamed = dict(zip(repaired.names, info["ch_names"], strict=True))
    notes = mne.Annotations(
        *([getattr(own, key) for own in events] for key in ("onset", "duration", "text")),
        ch_names=[[renamed[name] for name in own.channels] for own in events],
        **(
            {"extras": [dict(own.extras) for own in events]}
            if any(e.extras for e in events)
            else {}
        ),
    )
    raw.set_annotations(notes)
    for part in path.parent.glob("*.fif*"):  # of a first try, whose parts may have other names
        part.unlink()
    options = {
        "fmt": kind,
        "overwrite": True,
        "split_size": SPLIT_SIZE,
        "buffer_size_sec": _buffer(track, events),
    }
    if repaired.in_dataset:
        fif_tags.save_with_bids_splits(partial(raw.save, **options), path)
    else:
        raw.save(path, **options)
    for part in set(path.parent.glob("*.fif*")) - {fif_tags.first_part(path)}:
        fif_tags.link_by_name(part)
    fif_tags.store_onsets_exactly(fif_tags.first_part(path), raw.annotations, track.sfreq)


def _buffer(track: Track, events: Sequence[Event]) -> float:
    """In seconds. MNE would leave out buffers that a skip covers exactly, whatever they hold."""
    size = max(
        2, min(_BUFFER_SAMPLES // len(track.rows), round(_LONGEST_BUFFER_SECONDS * track.sfreq))
    )
    size -= size > 2 and size % 2 == 0  # rows a power of two apart would fight over the cache
    skips = [own for own in events if own.text.upper().startswith(NOT_RECORDED)]
    edge = max((own.sample(track.sfreq) for own in skips), default=0)
    edge = edge or max((round(own.duration * track.sfreq) for own in skips), default=1)
    while edge and edge % size == 0:
        size += 1
    return (size - 0.5) / track.sfreq  # MNE rounds up


def _read_raw(path: Path) -> Found:
    raw = mne.io.read_raw_fif(fif_tags.first_part(path), allow_maxshield="yes")
    found = Found.of_raw(raw)
    if (mapped := FifSource.of(raw)) is None:
        return found
    return found._replace(read=lambda *part: mapped.read(*part)[0], errors=mapped.errors)


def _epochs(repaired: Repaired, info: Any) -> Any:
    recording = repaired.recording
    if recording.inst is None:
        length = recording.epoch_length or 1
        shape = (recording.source.shape[2] // length, len(repaired.kept), length)
        return mne.EpochsArray(np.zeros(shape), info)
    epochs = recording.inst.copy().load_data().pick(repaired.kept)
    epochs.info = info
    return epochs


def _save_epochs(
    epochs: Any, path: Path, track: Track, kind: str, survey: Survey | None = None
) -> None:
    samples = track.read(0, track.total)
    if survey:
        survey.merge(track.rows, Survey.of_block(samples))
    epochs._data = samples.reshape(len(track.rows), len(epochs), -1).swapaxes(0, 1)
    epochs.save(path, fmt=kind, split_size=SPLIT_SIZE, overwrite=True)


def _events_of(epochs: Any) -> list[Event]:
    """For the check: each epoch's sample, code, name and place in time."""
    names, sfreq = {code: name for name, code in epochs.event_id.items()}, epochs.info["sfreq"]
    return [
        Event(sample / sfreq, 0.0, f"{code} {names.get(code)} from {round(epochs.tmin * sfreq)}")
        for sample, _, code in epochs.events.tolist()
    ]


def _read_epochs(path: Path) -> Found:
    epochs = mne.read_epochs(path, proj=False, preload=False)
    info, count = epochs.info, len(epochs.ch_names)
    source = EpochSource(epochs, (len(epochs.events), count, len(epochs.times)))
    return Found(
        info,
        list(epochs.ch_names),
        fif_units(info),
        [info["sfreq"]] * count,
        [source.shape[2]] * count,
        lambda rows, start, stop: source.read(rows, start, stop)[0],
        _events_of(epochs),
        info["meas_date"],
    )
