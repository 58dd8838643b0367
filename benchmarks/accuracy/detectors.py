"""Every peer as a function from a Raw to the names that it flags, at its defaults."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
from autoreject import Ransac
from mne_faster import find_bad_channels
from pyprep import NoisyChannels

import gpubad

_CACHE = Path(__file__).parents[1] / ".cache"


def _highpassed(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Three of the peers expect filtered data, and have no filter of their own."""
    return raw.copy().filter(1.0, None)


def _epochs(raw: mne.io.BaseRaw) -> mne.Epochs:
    return mne.make_fixed_length_epochs(_highpassed(raw), 2.0, preload=True)


def _pyprep(raw: mne.io.BaseRaw) -> list[str]:
    detector = NoisyChannels(raw, random_state=0)
    try:
        detector.find_all_bads()
    except OSError:  # too few channels for RANSAC; the rest stands
        print("  pyprep ran without RANSAC")
    return detector.get_bads()


PEERS: dict[str, Callable[[mne.io.BaseRaw], list[str]]] = {
    "pyprep": _pyprep,
    "LOF": lambda raw: mne.preprocessing.find_bad_channels_lof(_highpassed(raw)),
    "FASTER": lambda raw: find_bad_channels(_epochs(raw)),
    "Ransac": lambda raw: Ransac(verbose=False).fit(_epochs(raw)).bad_chs_,
}
RIVALS = ("auto", "prep", *PEERS)


def _cached(raw: mne.io.BaseRaw, what: str, compute: Callable[[], Any]) -> Any:
    stored = _CACHE / f"{hashlib.sha256(raw.get_data().tobytes()).hexdigest()}-{what}.json"
    if not stored.exists():
        _CACHE.mkdir(exist_ok=True)
        stored.write_text(json.dumps(compute()))
    return json.loads(stored.read_text())


def peer_flags(raw: mne.io.BaseRaw) -> dict[str, set[int] | None]:
    """The rows that each peer flags, or None if it raised."""
    theirs = _cached(raw, "peers", lambda: {name: _ask(peer, raw) for name, peer in PEERS.items()})
    return {name: None if rows is None else set(rows) for name, rows in theirs.items()}


def mne_bridges(raw: mne.io.BaseRaw) -> set[int]:
    """Every electrode that MNE's bridge detector puts in a bridge."""

    def find() -> list[int]:
        pairs = mne.preprocessing.compute_bridged_electrodes(raw)[0]
        return [int(row) for pair in pairs for row in pair]

    return set(_cached(raw, "bridges", find))


def already_bad(raw: mne.io.BaseRaw) -> set[int]:
    votes = Counter(row for rows in peer_flags(raw).values() for row in rows or ())
    return {row for row, number in votes.items() if number >= 2} | mne_bridges(raw)


def rival_flags(raw: mne.io.BaseRaw, rivals: tuple[str, ...]) -> dict[str, set[int]]:
    """A peer that raises has flagged nothing."""
    theirs = peer_flags(raw) if PEERS.keys() & rivals else {}
    return {
        rival: theirs[rival] or set()
        if rival in PEERS
        else set(gpubad.detect(raw, method=rival).bads)
        for rival in rivals
    }


def _ask(peer: Callable[[mne.io.BaseRaw], list[str]], raw: mne.io.BaseRaw) -> list[int] | None:
    try:
        return [raw.ch_names.index(name) for name in peer(raw)]
    except Exception as error:
        print(f"  a peer raised {error!r:.150}")
        return None
