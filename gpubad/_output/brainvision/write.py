"""A BrainVision recording: a copy of one, or else a recording in float32."""

from functools import partial
from pathlib import Path

import numpy as np

from gpubad._common.checks import listing
from gpubad._input.brainvision import CHANNELS, COMMON, Sections
from gpubad._input.positions import from_info
from gpubad._input.timeline import OWN_MARK, Event
from gpubad._output.brainvision import markers, samples
from gpubad._output.brainvision.copy import write_copy
from gpubad._output.check import Promise
from gpubad._output.description import electrodes, misread_units, units
from gpubad._output.edf.triggers import cut_by_mne
from gpubad._output.events import converted
from gpubad._output.repaired import Repaired
from gpubad._output.rounding import SINGLE, Survey, about
from gpubad._output.tracks import at_one_rate
from gpubad._output.wording import fitted_names, fitted_texts, lost_extras
from gpubad._spatial.geometry import is_placed

# An onset that moves by this share of a sample was not on one.
_BETWEEN_SAMPLES = 0.05


def write(repaired: Repaired, path: Path) -> Promise:
    recording = repaired.recording
    if str(recording.name).lower().endswith(".vhdr") and recording.stated_units:
        return write_copy(repaired, Path(str(recording.name)), path)
    track, losses = at_one_rate(repaired)
    track, placement, events, lost = converted(repaired, track)
    names, renamed = fitted_names(repaired.names, _name)
    fitted, reworded = fitted_texts(markers.with_names(events), markers.fit_text)
    as_markers = [markers.as_marker(event, track.sfreq) for event in fitted]
    losses += lost + renamed + reworded + lost_extras(events) + cut_by_mne(repaired)
    losses += misread_units(repaired)
    losses += [] if repaired.in_dataset else _marker_losses(fitted, as_markers, track.sfreq)

    on_body = electrodes(recording)[repaired.kept]
    own_units = [
        unit.for_people(small) for unit, small in zip(units(repaired), on_body, strict=True)
    ]
    track = track.divided(np.array([unit.scale for unit in own_units]))
    data, survey, ones = path.with_suffix(".eeg"), Survey(len(names)), np.ones(len(names))
    samples.write_samples(data, track, ones, samples.Storage(), repaired.progress, survey)
    inexact, coarse = survey.beyond_single()
    if refused := about(
        "The codes of {} do not fit in float32.", names, inexact & repaired.triggers
    ):
        raise ValueError(f"{refused[0]} Write a .fif file.")
    losses += about("Rounding to float32 is coarse for {}.", repaired.names, inexact | coarse)

    start, file = repaired.timeline.start, markers.new_file(data, repaired.timeline.start)
    as_markers += markers.new_segments(fitted, track.sfreq, track.total)
    as_markers = sorted(samples.after_the_first(as_markers, track.sfreq), key=lambda own: own.onset)
    as_read = markers.add_markers(file, as_markers, track.sfreq, repaired.names)
    path.with_suffix(".vmrk").write_bytes(file.to_bytes())
    # An empty unit would mean microvolts.
    spelled = [
        {"uV": "µV", "": "n/a"}.get(u.name, markers.escaped(_name(u.name))) for u in own_units
    ]
    header = _header(path, names, spelled, track.sfreq)
    if coordinates := _coordinates(repaired):
        header.add("coordinates", coordinates)
    path.write_bytes(header.to_bytes())
    read_back, none = partial(samples.read_back, path), np.zeros(len(names))
    return Promise(
        read_back,
        names,
        spelled,
        [track],
        as_read,
        start,
        placement,
        none,
        SINGLE,
        none > 0,
        losses,
    )


def _name(name: str) -> str:
    return markers.fit_text(name).replace("[Comment]", "(Comment)").strip()


def _marker_losses(events: list[Event], stored: list[Event], sfreq: float) -> list[str]:
    pairs, losses = list(zip(events, stored, strict=True)), []
    if typed := dict.fromkeys(new.text for old, new in pairs if old.text != new.text):
        losses.append(f"MNE reads annotations with their marker's type: {listing(typed, 4)}.")
    if between := sum(abs(a.onset - b.onset) * sfreq > _BETWEEN_SAMPLES for a, b in pairs):
        losses.append(f"{between} onsets between two samples are rounded to the nearer.")
    if any(event.channels and OWN_MARK not in event.text for event in events):
        losses.append("MNE reads a marker on one channel as one on all.")
    return losses


def _header(path: Path, names: list[str], unit_names: list[str], sfreq: float) -> Sections:
    header = Sections(["Brain Vision Data Exchange Header File Version 1.0\n"])
    intervals = (float(own) for own in (1e6 / sfreq, *np.nextafter(1e6 / sfreq, [0, np.inf])))
    common = {
        "Codepage": "UTF-8",
        "DataFile": path.with_suffix(".eeg").name,
        "MarkerFile": path.with_suffix(".vmrk").name,
        "DataFormat": "BINARY",
        "DataOrientation": "MULTIPLEXED",
        "NumberOfChannels": len(names),
        "SamplingInterval": min(intervals, key=lambda own: abs(1e6 / own - sfreq)),
    }
    header.add(COMMON, [f"{key}={value}" for key, value in common.items()])
    header.add("binary infos", ["BinaryFormat=IEEE_FLOAT_32"])
    rows = enumerate(zip(map(markers.escaped, names), unit_names, strict=True), start=1)
    header.add(CHANNELS, [f"Ch{number}={name},,1,{unit}" for number, (name, unit) in rows])
    return header


def _coordinates(repaired: Repaired) -> list[str]:
    """Radius in millimetres and two angles, of scalp electrodes in the head's frame."""
    recording, positions = repaired.recording, from_info(repaired.info)
    placed = is_placed(positions)
    scalp = np.array(repaired.info.get_channel_types()) == "eeg"
    judged = ~np.isin(repaired.kept, list(recording.left_out))
    # MNE calls a channel without a place misc, which only a dataset's sidecar would put right.
    if not (placed & scalp).any() or (
        (judged & ~(placed & scalp)).any() and not repaired.in_dataset
    ):
        return []
    x, y, z = np.where(placed[:, None], positions, 0).T
    side = np.where(x < 0, -1, 1)
    theta, phi = side * np.arctan2(np.hypot(x, y), z), np.arctan2(side * y, side * x)
    rows = zip(1000 * np.sqrt(x**2 + y**2 + z**2), np.degrees(theta), np.degrees(phi), strict=True)
    return [f"Ch{number}={r:.7g},{a:.7g},{b:.7g}" for number, (r, a, b) in enumerate(rows, start=1)]
