"""Sittings over real LSL, which `test_lsl.py` runs in a process that is kept on the loopback."""

import fcntl
import json
import re
import signal
import socket
import struct
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np
import pytest
from browser import tab
from support import real_raw, sim

import gpubad
from gpubad._input.description import Description
from gpubad._live.feeds.lsl import Stream
from gpubad._live.watcher import Watcher
from gpubad._simulate.faults import plant


def raise_the_loopback():
    set_flags, up = 0x8914, 0x41
    with socket.socket() as own:
        fcntl.ioctl(own, set_flags, struct.pack("16sH22x", b"lo", up))


@contextmanager
def command(*arguments):
    line = [sys.executable, "-m", "gpubad", "watch", "--port", "0", *map(str, arguments)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as own:
        try:
            yield own, re.search(r"http://\S+/", own.stdout.readline())[0]
        finally:
            own.kill()


def a_passing_fault(folder):
    from mne_lsl.player import PlayerLSL

    raw, fault = real_raw("S001R01.edf").set_annotations(None), (10, 16)
    row, sfreq, data = raw.ch_names.index("C3"), raw.info["sfreq"], raw.get_data()
    spoiled = data[:, round(fault[0] * sfreq) : round(fault[1] * sfreq)]
    plant(spoiled, sfreq, "mains", [row], 1.0, np.random.default_rng(0))

    def playing():
        return PlayerLSL(mne.io.RawArray(data.copy(), raw.info), 16, name="Amplifier").start()

    with command("--out", folder / "sitting.json") as (watch, address), tab(folder) as page:
        page.open(address)
        page.wait_for("header.unknown", "Looking for an EEG stream")
        player, started = playing(), time.monotonic()
        page.wait_for("header.good", "All 64 electrodes are good")
        assert page.wait_for("#head .bad title") == ["C3: bad"]
        shown = time.monotonic() - started
        assert "add gel" in page.wait_for("#fixes .how")[0] and page.each("#head .bad rect")
        assert page.wait_for("#traces span", "C3")[1].endswith("its neighbour")
        assert re.match(r"±\d{2,3} µV", page.each("#scale")[0])
        page.wait_for("header.good", "All 64 electrodes are good")
        assert fault[0] < shown < fault[1] < time.monotonic() - started
        assert not page.each("#head .bad") and not page.each("#fixes li")

        player.stop()
        page.wait_for("header.unknown", "The stream is lost")
        assert len(page.each("#head .unknown")) == 64
        player = playing()
        page.wait_for("header.good")
        watch.send_signal(signal.SIGINT)
        printed, errors = watch.communicate(timeout=30)
        page.wait_for("header.unknown", "No news")
        player.stop()
    assert watch.returncode == 0 and "Traceback" not in errors, errors
    assert "C3 BAD" in printed and "add gel" in printed
    result = gpubad.Result.load(folder / "sitting.json")
    ((start, stop),), ((lost, found),) = result.episodes[row], result.bad_segments
    assert list(result.episodes) == [row] and result.source == "Amplifier"
    assert abs(stop - start - 6) <= 3 and start <= fault[0] + 1, (start, stop)
    assert stop < lost < found, (stop, lost, found)


def outlet(name, channels, source="", kind="EEG", sfreq=200, dtype="float32"):
    from mne_lsl.lsl import StreamInfo, StreamOutlet

    info = StreamInfo(name, kind, len(channels), sfreq, dtype, source)
    described = info.desc.append_child("channels")
    for entries in channels:
        channel = described.append_child("channel")
        for key, value in entries.items():
            channel.append_child_value(key, value)
    return StreamOutlet(info)


def until(watcher, headline):
    deadline = time.monotonic() + 20
    while watcher.step() and headline not in watcher.view.board.headline:
        assert time.monotonic() < deadline, (headline, watcher.view.board)
        time.sleep(0.02)
    return watcher.view.board


def awkward_streams(folder):
    names = ["Counter", "TP9", "AF7", "AF8", "TP10", "Cz", "Right AUX", "X"]
    channels = [{"label": own, "unit": "microvolts", "type": "EEG"} for own in names]
    channels[-1]["type"] = "accelerometer"
    ours, theirs = (outlet("Muse's <b>", channels, source) for source in ("left", "right"))
    others = [
        outlet("Muse's <b>", [{}] * 3, "left", "Gyro"),
        outlet("Cues", [{}], "c", "Markers", 0, "string"),
    ]
    with pytest.raises(ValueError, match=r"2 streams: .*left.*right.*source ID"):
        Stream(None, Description()).pull()
    with pytest.raises(ValueError, match="no regular samples"):
        Stream("Cues", Description()).pull()

    watcher = Watcher(Stream("left", Description()))
    assert until(watcher, "sends no samples").tone == "unknown"
    data = sim(8, seconds=6).data * 1e6
    data[0], data[2] = np.arange(1200), 0
    ours.push_chunk(np.ascontiguousarray(data.T, np.float32))
    board = until(watcher, "attention")
    assert {board.names[row]: own for row, own in board.states.items()}["AF7"] == "bad"
    assert board.left_out == "Counter, Right AUX, X" and board.source == "Muse's <b>"
    found = watcher.view.channels
    assert (found.unit, found.sfreq, found.unit_known) == (1e-6, 200, True)
    assert set(until(watcher, "stalled").states.values()) == {"unknown"}

    del ours
    until(watcher, "lost")
    watcher.step()  # the namesake is there, and is on another head
    assert "lost" in watcher.view.board.headline and not theirs.has_consumers
    again = outlet("Muse's <b>", [{}] * 6, "drawn anew", dtype="int16")
    until(watcher, "stalled")
    again.push_chunk(np.ascontiguousarray(sim(6, seconds=6).data.T * 1e7, np.int16))
    assert list(until(watcher, "are good").names.values())[:2] == ["Ch1", "Ch2"] and others
    saved = json.loads(json.dumps(watcher.result().to_dict(), allow_nan=False))
    assert saved["ch_names"][:9] == [*names, "Ch1"] and list(saved["episodes"]) == ["2"]


if __name__ == "__main__":
    mne.set_log_level("error")
    if sys.argv[3] == "apart":
        raise_the_loopback()
    globals()[sys.argv[1]](Path(sys.argv[2]))
