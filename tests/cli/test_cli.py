"""The command line, for one recording."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from support import PHYSIONET, faulty, python, quietly, recording

import gpubad
from gpubad._cli import check, main


def test_demo(capsys):
    assert main(["demo"]) == 0
    assert "Found 6 of 6 planted faults, with 0 false alarms" in capsys.readouterr().out


def test_main_job_prints_channels_and_reasons_and_nothing_else():
    done = python("-m", "gpubad", "detect", recording("S004R01.edf"), "--method", "prep")
    assert (done.returncode, done.stderr) == (0, "")
    assert "Ft8.  [deviation, correlation] amplitude far from" in done.stdout


@pytest.mark.parametrize(
    ("name", "judged"),
    [
        (PHYSIONET[0], 64),
        ("eeglab_data.set", 30),
        ("biosemi128.edf", 136),
        ("biosemi64.bdf", 66),
        ("kit157.sqd", 157),
        ("openbci8.txt", 8),
    ],
)
def test_every_shared_recording_without_flags(capsys, name, judged):
    assert main(["detect", str(recording(name)), "--json"]) == 0
    captured = capsys.readouterr()
    stored = json.loads(captured.out)
    assert {
        "bads",
        "bad_names",
        "by_criterion",
        "scores",
        "window_scores",
        "skipped",
        "clustering",
    } <= stored.keys()
    assert len(stored["ch_names"]) - len(stored["left_out"]) == judged
    assert stored["status"] == "ok" and captured.err == ""


def test_flags_reach_detect(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", data=faulty().data * 1e6, ch_names=faulty().ch_names)
    (tmp_path / "a.yaml").write_text("bad_channels: {clustering_action: interpolate_all}")
    flags = "--sfreq 200 --units uV --method tiered --bads E1,E2"
    flags += " --reference E4 --dtype float64 --max-memory 5MB --seed 4 --json"
    assert (
        main(
            [
                "detect",
                str(tmp_path / "a.npz"),
                *flags.split(),
                "--settings",
                str(tmp_path / "a.yaml"),
            ]
        )
        == 0
    )
    captured = capsys.readouterr()
    stored = json.loads(captured.out)
    assert stored["bad_names"] == ["E1", "E2", "E10"] and stored["parameters"]["seed"] == 4
    assert "Plan (interpolate_all): drop E10; interpolate nothing" in captured.err
    assert "cannot be interpolated: E1, E2 (no position" in captured.err


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("a.edf", "half", "truncated"),
        ("a_raw.fif", "half", "truncated"),
        ("a.npy", "half", "truncated"),
        ("a.set", "half", "truncated"),
        ("a.edf", "empty", "empty"),
        ("a.edf", "garbage", "damaged"),
        ("a.csv", "garbage", "text"),
        ("a.edf", "gone", "no such file"),
        ("a.vhdr", "sidecar", "a.eeg"),
        ("a.xyz", "garbage", "unknown format"),
    ],
)
def test_broken_files_get_one_line(tmp_path, capsys, name, damage, cause):
    path, raw = tmp_path / name, faulty().to_raw()
    if damage in ("half", "sidecar"):
        with quietly():
            {".fif": raw.save, ".npy": lambda p: np.save(p, raw.get_data())}.get(
                path.suffix, raw.export
            )(path)
    if damage == "sidecar":
        path.with_suffix(".eeg").unlink()
    elif damage != "gone":
        path.write_bytes(
            path.read_bytes()[: path.stat().st_size // 2]
            if damage == "half"
            else bytes(range(256)) * 9 * (damage == "garbage")
        )
    assert main(["detect", str(path), "--json"]) == 1
    captured = capsys.readouterr()
    assert captured.out == "" and captured.err.count("\n") == 1
    assert name in captured.err and cause in captured.err.replace(str(tmp_path), "")


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_ctrl_c(tmp_path):
    np.save(tmp_path / "a.npy", np.tile(faulty().data.astype("f4"), 100))
    code = """
import sys
from gpubad._engine import progress
from gpubad._cli import main
progress._PATIENCE_SECONDS, progress._is_watched = 0, lambda: True
sys.exit(main())
"""
    command = [
        sys.executable,
        "-c",
        code,
        "detect",
        tmp_path / "a.npy",
        "--sfreq",
        "200",
        "--method",
        "relax",
        "--report",
        tmp_path / "a.html",
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stderr.read(10)  # the bar is up
        process.send_signal(signal.SIGINT)
        errors = process.stderr.read()
    assert process.returncode == 130 and b"Traceback" not in errors
    assert [file.name for file in tmp_path.iterdir()] == ["a.npy"]


def test_check_passes_and_can_fail(capsys, monkeypatch):
    arguments = ["check", "--channels", "32", "--sfreq", "200", "--seconds", "11"]
    assert main(arguments) == 0
    assert "cpu.consensus" in capsys.readouterr().out
    monkeypatch.setattr(check, "preset", lambda method: gpubad.criteria.preset(method)[:-1])
    assert main(arguments) == 1
    assert "FAILED" in capsys.readouterr().out
