"""Which recordings show themselves to be the runs of one visit."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from gpubad._common.errors import warnings_to
from gpubad._engine.recording import Recording
from gpubad._input.assemble import load_recording
from gpubad._input.bids_layout import entities
from gpubad._input.description import Description
from gpubad._repair.decide.visit import same_cap

_LONGEST_VISIT = timedelta(hours=12)
# No cap goes from one head to another in this time. Headers give whole seconds.
_SHORT_BREAK, _ROUNDING = timedelta(minutes=10), timedelta(seconds=2)
_RUN = re.compile(r"((?<![a-z])(run|block)|(?<=\d)[-_]?(run|block|r))[-_ ]?\d+")
_PERSON = re.compile(r"(?<![a-z])(?:subject|subj|sub|participant|patient|pat|vp|id|p|s)[-_ ]?(\d+)")
_VISIT = re.compile(r"(?<![a-z])(?:session|ses|visit|day|night)[-_ ]?(\d+)")
_NOBODY = re.compile(r"[\W_x0]*|n/?a|none|unknown|no.?name|anon\w*|mne_anonymize|subject|patient")


class _Clues(NamedTuple):
    path: Path
    #: By where they are stated. Whatever two files state differently keeps them apart.
    person: dict[str, str]
    visit: dict[str, str]
    #: The name without its run's number, if it has one; or its BIDS subject and session.
    series: object
    start: datetime | None
    length: timedelta
    ch_names: list[str]


def visits(paths: Sequence[Path], options: Mapping[str, Any]) -> list[tuple[Path, ...]]:
    """The runs of a visit lie in one folder. A file that cannot be opened stands alone."""
    folders: dict[Path, list[Path]] = {}
    for path in paths:
        folders.setdefault(path.parent, []).append(path)
    found: list[tuple[Path, ...]] = []
    for files in folders.values():
        clues = [_clues(path, options) for path in files if len(files) > 1]
        found += _grouped([own for own in clues if own])
    joined = {path for visit in found for path in visit}
    return sorted([*found, *((path,) for path in paths if path not in joined)])


def _grouped(clues: list[_Clues]) -> list[tuple[Path, ...]]:
    groups: list[list[_Clues]] = []
    for run in sorted(clues, key=lambda own: own.start.timestamp() if own.start else 0):
        for group in groups:
            if any(_linked(own, run) for own in group) and not any(
                _apart(own, run) for own in group
            ):
                group.append(run)
                break
        else:
            groups.append([run])
    return [tuple(sorted(run.path for run in group)) for group in groups]


def _linked(first: _Clues, second: _Clues) -> bool:
    if first.series and first.series == second.series:
        return True
    if first.start is None or second.start is None:
        return False
    pause = second.start - first.start - first.length
    return bool(first.person.keys() & second.person.keys()) or -_ROUNDING <= pause <= _SHORT_BREAK


def _apart(first: _Clues, second: _Clues) -> bool:
    for ours, theirs in ((first.person, second.person), (first.visit, second.visit)):
        if any(ours[key] != theirs[key] for key in ours.keys() & theirs.keys()):
            return True
    if first.start and second.start and "bids" not in first.visit.keys() & second.visit.keys():
        return abs(second.start - first.start) > _LONGEST_VISIT or _other_caps(first, second)
    return _other_caps(first, second)


def _other_caps(first: _Clues, second: _Clues) -> bool:
    return not same_cap(first.ch_names, second.ch_names)


def _clues(path: Path, options: Mapping[str, Any]) -> _Clues | None:
    try:
        with warnings_to():
            recording = load_recording(path, Description.from_options(options))
    except Exception:  # its worker will say what is wrong
        return None
    name, named = path.name.lower(), entities(path)
    person = {"bids": named.get("sub"), "name": _number(_PERSON, name), **_in_header(recording)}
    visit = {"bids": named.get("ses"), "name": _number(_VISIT, name)}
    series: object = _RUN.search(name) and _RUN.sub("*", name)
    return _Clues(
        path,
        {key: own for key, own in person.items() if own},
        {key: own for key, own in visit.items() if own},
        (named["sub"], named.get("ses")) if "sub" in named else series,
        _start(recording),
        timedelta(seconds=recording.source.shape[2] / recording.sfreq),
        recording.ch_names,
    )


def _number(pattern: re.Pattern[str], name: str) -> str | None:
    found = pattern.search(name)
    return found and str(int(found[1]))


def _in_header(recording: Recording) -> dict[str, str]:
    subject = (recording.inst.info["subject_info"] or {}) if recording.inst is not None else {}
    stated = {key: str(subject.get(key) or "").strip().lower() for key in ("his_id", "id")}
    names = (str(subject.get(key) or "").strip().lower() for key in ("first_name", "last_name"))
    stated["full name"] = " ".join(own for own in names if not _NOBODY.fullmatch(own))
    return {key: own for key, own in stated.items() if not _NOBODY.fullmatch(own)}


def _start(recording: Recording) -> datetime | None:
    """Anonymisers and exporters write the first moment of a year where there is no date."""
    start = recording.timeline and recording.timeline.start
    start = start or (recording.inst.info["meas_date"] if recording.inst is not None else None)
    return start if start and f"{start:%m%d%H%M%S}" != "0101000000" else None
