"""Where a recording lies in a BIDS dataset, and which sidecars are its own or inherited."""

import json
import re
from pathlib import Path
from typing import Any

from gpubad._common.errors import warn
from gpubad._common.limits import MAX_SIDECAR_BYTES
from gpubad._input.text import decoding

_RECORDING_NAME = re.compile(r"sub-[^_]+_.*(eeg|meg|ieeg)$")


def is_bids_root(folder: Path) -> bool:
    return (folder / "dataset_description.json").is_file()


def root_of(path: Path) -> Path | None:
    """The dataset that a recording belongs to, if any."""
    path = path.absolute()
    root = next((folder for folder in path.parents[2:4] if is_bids_root(folder)), None)
    return root if _RECORDING_NAME.fullmatch(path.name.split(".")[0]) else None


def suffix_of(path: Path) -> str:
    return path.name.split(".")[0].rpartition("_")[2]


def entities(path: Path) -> dict[str, str]:
    return dict(part.split("-", 1) for part in path.name.split(".")[0].split("_") if "-" in part)


def sidecars(path: Path, ending: str) -> list[Path]:
    """Those that end in, say, "channels.tsv" and contradict no entity of the recording. The most
    general comes first, and the most specific last."""
    root, own = root_of(path), entities(path)
    if root is None:
        return []
    folders = [folder for folder in path.absolute().parents[::-1] if folder.is_relative_to(root)]
    return [
        file
        for folder in folders
        for file in sorted(folder.glob(f"*{ending}"), key=lambda f: (len(entities(f)), f.name))
        if file.name.rpartition("_")[2] == ending
        and not file.name.startswith(".")
        and all(own.get(key, value) == value for key, value in entities(file).items())
    ]


def _inherited(path: Path, ending: str) -> list[Path]:
    """By the standard, a sidecar has no entity that the recording lacks. Like mne-bids, this takes
    one that has if it is the only one."""
    found, own = sidecars(path, ending), entities(path).keys()
    return [file for file in found if entities(file).keys() <= own] or found[: len(found) == 1]


def sidecar_of(path: Path, ending: str) -> Path | None:
    """The table that applies: the nearest."""
    return next(reversed(_inherited(path, ending)), None)


def stated(path: Path, ending: str) -> dict[str, Any]:
    """The JSON sidecars that apply, merged so that the nearest decides each key."""
    return {key: own for file in _inherited(path, ending) for key, own in read_json(file).items()}


def read_json(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(decoding.read_text(file, MAX_SIDECAR_BYTES))
    except ValueError:
        content = None
    if not isinstance(content, dict):
        warn(f"{file} is no JSON object, so what it may state is not used.")
        return {}
    return content


def electrode_tables(path: Path) -> list[Path]:
    """The nearest for each space."""
    own = {*entities(path), "space"}
    found = sorted(sidecars(path, "electrodes.tsv"), key=lambda f: entities(f).keys() <= own)
    return list({entities(file).get("space"): file for file in found}.values())


def sidecar_files(path: Path) -> list[Path]:
    """Those that decide how the recording is read, or what its clean copy says."""
    endings = ["channels.tsv", "channels.json", "events.tsv", "events.json"]
    endings.append(f"{suffix_of(path)}.json")
    found = [file for ending in endings for file in _inherited(path, ending)]
    return found + electrode_tables(path)
