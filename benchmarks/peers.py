"""The peers that both the benchmarks and the tests run."""

import importlib.util
import runpy
from pathlib import Path
from typing import Any


def pyprep_prep(raw: Any, seed: int = 0) -> Any:
    """pyprep's `NoisyChannels` after the criteria of the `prep` preset, and no others."""
    from pyprep import NoisyChannels

    peer = NoisyChannels(raw, random_state=seed)
    for step in ("deviation", "hfnoise", "correlation", "SNR", "ransac"):
        getattr(peer, f"find_bad_by_{step}")()
    return peer


def assert_pyprep_lists(result: Any, peer: Any) -> None:
    """Each of our criteria flags the channels that pyprep's of that name does."""
    theirs = {key[7:].lower(): sorted(names) for key, names in peer.get_bads(as_dict=True).items()}
    for name, rows in result.by_criterion.items():
        assert sorted(result.ch_names[row] for row in rows) == theirs[name], name


def mne_rt_detector() -> Any:
    """mne-rt's class, from its own file: importing the package would need Qt."""
    package = Path(importlib.util.find_spec("mne_rt").origin).parent
    return runpy.run_path(str(package / "tools" / "bad_channel_detector.py"))["BadChannelDetector"]
