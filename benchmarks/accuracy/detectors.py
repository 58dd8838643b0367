"""Every detector as a function from a Raw to the names that it flags, at its defaults."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import mne
from autoreject import Ransac
from mne_faster import find_bad_channels
from pyprep import NoisyChannels

import gpubad

_CACHE = Path(__file__).parents[1] / ".cache"
PRESETS = ("auto", "prep", "relax", "tiered", "basic")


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


def flag_all(raw: mne.io.BaseRaw) -> dict[str, set[int] | None]:
    """The rows that each detector flags, or None if it raised. The peers' answers are cached."""
    stored = _CACHE / f"{hashlib.sha256(raw.get_data().tobytes()).hexdigest()}.json"
    if not stored.exists():
        _CACHE.mkdir(exist_ok=True)
        stored.write_text(json.dumps({name: _ask(peer, raw) for name, peer in PEERS.items()}))
    own = {method: set(gpubad.detect(raw, method=method).bads) for method in PRESETS}
    theirs = json.loads(stored.read_text())
    return own | {name: None if rows is None else set(rows) for name, rows in theirs.items()}


def _ask(peer: Callable[[mne.io.BaseRaw], list[str]], raw: mne.io.BaseRaw) -> list[int] | None:
    try:
        return [raw.ch_names.index(name) for name in peer(raw)]
    except Exception as error:
        print(f"  a peer raised {error!r:.150}")
        return None
