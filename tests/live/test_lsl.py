"""The command and its feed on real LSL streams, which never leave the loopback."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from browser import chromium
from support import ROOT, recording

from gpubad._live.feeds.gaps import Gaps
from gpubad._live.feeds.lsl_header import header_of

LOOPBACK = """[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
[lab]
KnownPeers = {127.0.0.1}
"""
APART = ["unshare", "--net", "--map-root-user"]


def sit(name, folder):
    pytest.importorskip("mne_lsl")
    (folder / "lsl.cfg").write_text(LOOPBACK + f"SessionID = {folder.name}-{os.getpid()}\n")
    apart = (
        shutil.which("unshare")
        and not subprocess.run([*APART, "true"], capture_output=True).returncode
    )
    script = [sys.executable, Path(__file__).with_name("sittings.py"), name, folder]
    paths = os.pathsep.join(map(str, (ROOT, ROOT / "tests")))
    done = subprocess.run(
        [*APART, *script, "apart"] if apart else [*script, "shared"],
        env=os.environ | {"LSLAPICFG": str(folder / "lsl.cfg"), "PYTHONPATH": paths},
        capture_output=True,
        text=True,
        timeout=200,
        cwd=ROOT,
    )
    assert done.returncode == 0, done.stderr[-4000:]


def test_a_passing_fault_in_a_real_recording_shows_and_clears_in_chromium(tmp_path):
    assert chromium() and recording("S001R01.edf")
    sit("a_passing_fault", tmp_path)


def test_several_empty_stalled_and_changed_streams(tmp_path):
    sit("awkward_streams", tmp_path)


def gaps_in(stamps, chunk=25, sfreq=250):
    gaps, found, taken = Gaps(sfreq), {}, 0
    for part in np.split(stamps, range(chunk, len(stamps), chunk)):
        waited = max(part[-1] - stamps[max(taken - 1, 0)], 0) if taken else 0
        for samples, gap in gaps.split(np.zeros((2, len(part))), part, min(waited, 5)):
            found |= {taken: round(gap, 1)} if gap else {}
            taken += samples.shape[1]
    assert taken == len(stamps)
    return found


@pytest.mark.parametrize("chunk", [1, 25, 250])
def test_gaps_are_told_from_jitter_and_from_a_clock_that_is_off(chunk):
    even, rng = np.arange(2500) / 250, np.random.default_rng(0)
    assert gaps_in(even + 1e5, chunk) == gaps_in(even * 1.01, chunk) == {}
    late = np.repeat(rng.uniform(0, 0.015, 50), 50)  # stamped when each packet was pushed
    assert gaps_in(even + late, chunk) == {}
    assert gaps_in(even + late + 0.3 * (even >= 6), chunk) == {1500: 0.3}
    assert gaps_in(even - 100 * (even >= 6), chunk) == {1500: 0.0}
    assert 5 <= gaps_in(even + 1e9 * (even >= 6), chunk)[1500] <= 6  # by our own clock


def test_a_pause_that_the_stamps_hide_is_a_gap():
    gaps, stamps, samples = Gaps(100), np.arange(20) / 100, np.zeros((1, 10))
    gaps.split(samples, stamps[:10], 0)
    assert [own.gap for own in gaps.split(samples, stamps[10:], 3.1)] == [pytest.approx(3)]


class Element:
    """Like mne-lsl's, which decodes strictly."""

    def __init__(self, *siblings):
        self.siblings = siblings

    def empty(self):
        return not self.siblings

    def next_sibling(self):
        return Element(*self.siblings[1:])

    def first_child(self):
        content = self.siblings[0][1] if self.siblings else []
        return Element(("", content)) if isinstance(content, bytes) else Element(*content)

    def name(self):
        return self.siblings[0][0]

    def value(self):
        return self.siblings[0][1].decode() if self.siblings else ""


def test_a_header_in_latin_1_with_positions_and_a_reference():
    def channel(label, x):
        place = [("X", x), ("Y", b"0"), ("Z", b"80")]
        return "channel", [("label", label), ("unit", b"\xb5V"), ("location", place)]

    channels = [channel(b"A", b"-40"), channel(b"A", b"40"), channel(b"", b"n/a")]
    described = Element(("desc", [("channels", channels), ("reference", [("label", b"Cz")])]))
    table = header_of(SimpleNamespace(n_channels=3, sfreq=100.0, desc=described))
    assert (table.ch_names, table.units, table.reference) == (["A (1)", "A (2)", "2"], "uV", "Cz")
    np.testing.assert_array_equal(table.positions[:, 0], [-40, 40, np.nan])
    assert (
        header_of(SimpleNamespace(n_channels=4, sfreq=100.0, desc=described)).ch_names[3] == "Ch4"
    )
