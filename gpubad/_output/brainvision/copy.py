"""A BrainVision recording's own three files, changed only where the repair needs it."""

import itertools
import re
from functools import partial
from pathlib import Path

import numpy as np

from gpubad._input.brainvision import BINARY, CHANNELS, COMMON, MARKERS, Sections, marker_file
from gpubad._output.brainvision import markers, samples
from gpubad._output.check import Promise
from gpubad._output.repaired import Repaired
from gpubad._output.rounding import (
    CLIPPED,
    NEARLY,
    RESCALED,
    SINGLE,
    Grid,
    RepairSurvey,
    about,
)
from gpubad._output.tracks import Track, at_own_rates

# A new resolution leaves this much room above the largest value.
_HEADROOM = 1.01


def write_copy(repaired: Repaired, source: Path, path: Path) -> Promise:
    header, inst, sfreq = Sections.read(source), repaired.recording.inst, repaired.recording.sfreq
    channels = [inst.info["chs"][row] for row in repaired.kept]
    scales, resolutions = (np.array([own[key] for own in channels]) for key in ("range", "cal"))
    track = at_own_rates(repaired)[0].divided(scales)
    numbers = {row + 1: number + 1 for number, row in enumerate(repaired.kept)}
    drops = len(numbers) < len(inst.ch_names)
    storage = _storage(header, Path(inst.filenames[0]), len(inst.ch_names), repaired.kept)
    if drops:
        _drop_channels(header, numbers)
    promise = Promise(
        partial(samples.read_back, path),
        repaired.names,
        [repaired.recording.stated_units[row] for row in repaired.kept],
        [track],
        [],
        repaired.timeline.start,
        None,
        np.zeros(len(channels)),
        NEARLY if storage.dtype is None else SINGLE,
        np.ones(len(channels), bool),
        is_copy=True,
    )
    if storage.dtype is not None and storage.dtype.kind == "i":
        resolutions = _fit_integers(repaired, promise, header, resolutions, scales, storage.dtype)
    data = path.with_suffix(".eeg")
    samples.write_samples(data, promise.tracks[0], resolutions, storage, repaired.progress)

    stored = marker_file(source, header)
    own_marks = [*repaired.marks, *markers.with_names(repaired.channel_marks)]
    marks = [markers.as_marker(event, sfreq) for event in own_marks]
    file = markers.new_file(data, None) if stored is None else Sections.read(stored)
    promise.losses += _renumber_markers(file, numbers) if drops else []
    added = markers.add_markers(file, marks, sfreq, repaired.names)
    promise.events = samples.after_the_first([*repaired.timeline.events, *added], sfreq)
    if header.get(COMMON, "datapoints"):  # a source that was cut short has promised more
        header.put(COMMON, "DataPoints", str(track.total))
    header.put(COMMON, "MarkerFile", path.with_suffix(".vmrk").name)
    for own, target in ((header, path), (file, path.with_suffix(".vmrk"))):
        own.put(COMMON, "DataFile", data.name)
        try:
            target.write_bytes(own.to_bytes())
        except UnicodeEncodeError:
            raise ValueError(
                f"The header's code page cannot spell {path.name}. Choose a plainer name."
            ) from None
    return promise


def _storage(header: Sections, data: Path, channels: int, kept: list[int]) -> samples.Storage:
    if header.get(COMMON, "dataformat") == "BINARY":
        dtype = np.dtype(BINARY[header.get("binary infos", "binaryformat")])
        return samples.Storage(dtype, header.get(COMMON, "dataorientation") == "VECTORIZED")
    with open(data, "rb") as file:
        above = list(itertools.islice(file, int(header.get("ascii infos", "skiplines"))))
    for number, names in enumerate(line.split() for line in above):
        if len(kept) < len(names) == channels:
            above[number] = b" ".join(names[row] for row in kept) + b"\n"
    point = header.get("ascii infos", "decimalsymbol") or "."
    return samples.Storage(None, False, b"".join(above), point)


def _fit_integers(
    repaired: Repaired,
    promise: Promise,
    header: Sections,
    resolutions: np.ndarray,
    scales: np.ndarray,
    dtype: np.dtype,
) -> np.ndarray:
    """The resolutions to write. The header and the promise are changed to match."""

    def grid_of(own: np.ndarray) -> Grid:
        ends = np.sort(np.outer(own, [np.iinfo(dtype).min, np.iinfo(dtype).max]), axis=1)
        return Grid(np.abs(own), ends[:, 0], ends[:, 1])

    track: Track = promise.tracks[0]
    survey, resolutions = RepairSurvey([track], repaired).read(), resolutions.copy()
    unfit = grid_of(resolutions).unfit(survey, repaired, scales) & (survey.peak > 0)
    lines = {key: (number, value) for number, key, value in header.entries(CHANNELS)}
    for row in np.flatnonzero(unfit):
        resolutions[row] = float(f"{_HEADROOM * survey.peak[row] / np.iinfo(dtype).max:.3g}")
        number, value = lines[f"ch{row + 1}"]
        fields = value.split(",")
        fields[2] = np.format_float_positional(resolutions[row], trim="-")
        header.change(number, ",".join(fields))
    grid = grid_of(resolutions)
    promise.tracks, promise.steps, promise.verbatim = [grid.limiting(track)], grid.steps, ~unfit
    promise.losses += about(CLIPPED, repaired.names, grid.exceeded(survey))
    promise.notes += about(RESCALED, repaired.names, unfit)
    return resolutions


def _drop_channels(header: Sections, numbers: dict[int, int]) -> None:
    """`numbers` gives each kept channel's new number, wherever the header counts channels."""
    gone = []
    header.put(COMMON, "NumberOfChannels", str(len(numbers)))
    for line, key, value in [*header.entries(CHANNELS), *header.entries("coordinates")]:
        if found := re.fullmatch(r"ch(\d+)", key):
            gone += [] if int(found[1]) in numbers else [line]
            header.change(line, value, f"Ch{numbers.get(int(found[1]))}")
    count = itertools.count(1)
    for line, _, value in list(header.entries("channel user infos")):
        found = re.match(r"Ch(\d+)(,.*)", value)
        if found and int(found[1]) not in numbers:
            gone.append(line)
        elif found:
            header.change(line, f"Ch{numbers[int(found[1])]}{found[2]}", f"Prop{next(count)}")
    # The amplifier's tables, from which MNE takes the filters, row by row.
    in_table = False
    for line in header.numbers("comment"):
        text = header.lines[line]
        row = re.match(r"(\d+) *", text) if in_table else None
        in_table = bool(row or re.match(r"#\s", text))
        if row:
            gone += [] if int(row[1]) in numbers else [line]
            header.lines[line] = str(numbers.get(int(row[1]))).ljust(row.end()) + text[row.end() :]
    header.lines = [text for line, text in enumerate(header.lines) if line not in set(gone)]


def _renumber_markers(file: Sections, numbers: dict[int, int]) -> list[str]:
    orphans = 0
    for line, _, value in list(file.entries(MARKERS)):
        fields = value.split(",")
        if len(fields) > 4 and fields[4].strip().isdigit() and int(fields[4]):
            orphans += int(fields[4]) not in numbers
            fields[4] = str(numbers.get(int(fields[4]), 0))
            file.change(line, ",".join(fields))
    return [f"{orphans} markers on dropped channels now apply to all."] if orphans else []
