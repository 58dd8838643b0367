"""`gpubad batch`, in local processes and on a Dask cluster."""

import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import nearest_to, python, quietly, sim

import gpubad
from gpubad._cli import main
from gpubad._cohort import task, workers

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")


def save(path, flat):
    s = sim(seconds=6)
    s.data[flat] = 0
    s.ch_names[0] = "=1+1"
    path.parent.mkdir(exist_ok=True, parents=True)
    np.savez(path, data=s.data, sfreq=s.sfreq, ch_names=s.ch_names, positions=s.positions)


@pytest.fixture
def cohort(tmp_path):
    for number in range(4):
        save(tmp_path / "in" / f"site{number % 2}" / f"{number // 2}.npz", [number])
    return [str(tmp_path / "in"), "--out", str(tmp_path / "out")]


def rows(tmp_path, name="summary.csv"):
    with open(tmp_path / "out" / name, newline="") as file:
        return list(csv.DictReader(file))


def written(tmp_path):
    return {file.name: file.stat().st_mtime_ns for file in (tmp_path / "out").glob("*.json")}


def test_broken_file_resume_and_compare(cohort, tmp_path, capsys):
    (tmp_path / "in" / "<b>broken.edf").write_text("nothing")
    assert main(["batch", *cohort]) == 1
    summary = rows(tmp_path)
    assert [(row["status"], row["bad_channels"]) for row in summary] == [
        ("failed", ""),
        ("ok", "'=1+1"),
        ("ok", "E3"),
        ("ok", "E2"),
        ("ok", "E4"),
    ]
    assert gpubad.Result.load(tmp_path / "out" / summary[2]["result"]).bads == [2]
    index = (tmp_path / "out" / "index.html").read_text()
    assert "<b>" not in index and all(
        row["report"] in index and (tmp_path / "out" / row["report"]).exists()
        for row in summary[1:]
    )

    before = written(tmp_path)
    (tmp_path / "in" / "<b>broken.edf").unlink()
    save(tmp_path / "in" / "site0" / "0.npz", nearest_to(sim(), 5, 7))
    (tmp_path / "out" / summary[2]["report"]).write_text("damaged")
    assert main(["batch", *cohort, "--compare", "--jobs", "1"]) == 0
    assert {name for name, stamp in written(tmp_path).items() if stamp != before[name]} == {
        row["result"] for row in summary[1:3]
    }
    compared = rows(tmp_path, "compare.csv")
    assert len(compared) == 16 and [bool(row["dropped"]) for row in compared[:4]] == [
        True,
        False,
        True,
        False,
    ]
    assert "Refused" in compared[3]["remarks"]

    capsys.readouterr()
    assert main(["batch", *cohort, "--method", "basic", "--jobs", "1"]) == 0
    assert "0 up to date" in capsys.readouterr().err


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not (outcome := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return outcome


def start(cohort):
    return subprocess.Popen(
        [sys.executable, "-m", "gpubad", "batch", *cohort, "--jobs", "1"], stderr=subprocess.DEVNULL
    )


def test_a_killed_run_resumes_and_leaves_no_workers(cohort, tmp_path):
    with start(cohort) as process:
        wait_for(lambda: list((tmp_path / "out").glob(".gpubad/0-*")))
        children = psutil.Process(process.pid).children()
        process.kill()
    first = min(written(tmp_path).items(), key=lambda item: item[1])
    assert not (tmp_path / "out" / "index.html").exists()
    wait_for(
        lambda: all(
            not child.is_running() or child.status() == psutil.STATUS_ZOMBIE for child in children
        )
    )
    assert main(["batch", *cohort, "--jobs", "1"]) == 0
    assert first in written(tmp_path).items() and len(rows(tmp_path)) == 4


def test_a_local_worker_that_dies_loses_nothing(cohort, tmp_path):
    with start(cohort) as process:
        wait_for(lambda: list((tmp_path / "out").glob(".gpubad/0-*")))
        next(
            child
            for child in psutil.Process(process.pid).children()
            if "spawn_main" in " ".join(child.cmdline())
        ).kill()
    assert process.returncode == 0 and [row["status"] for row in rows(tmp_path)] == ["ok"] * 4


def test_a_recording_that_always_kills_its_worker_fails_alone():
    def run(sittings):
        done = task.Done(error=workers._DIED if (3,) in sittings else None)
        return ((own, dict.fromkeys(own, done)) for own in sittings)

    outcomes = dict(workers.with_second_chances(run, [(path,) for path in range(9)]))
    assert sorted(outcomes) == list(range(9)) and [
        path for path, done in outcomes.items() if done.error
    ] == [3]


def test_dask_cluster_with_a_worker_that_dies(cohort, tmp_path):
    distributed = pytest.importorskip("distributed")
    token = tmp_path / "died"

    class DieOnce(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and not os.path.exists(token):
                Path(token).touch()
                os.kill(os.getpid(), signal.SIGKILL)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        quietly(),
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.register_plugin(DieOnce())
        (tmp_path / "in" / "broken.edf").write_text("nothing")
        assert main(["batch", *cohort, "--scheduler", cluster.scheduler_address]) == 1
    assert token.exists()
    assert [row["bad_channels"] for row in rows(tmp_path)] == ["", "'=1+1", "E3", "E2", "E4"]


def test_each_worker_gets_its_own_gpu(monkeypatch):
    def device(options, rank):
        return workers.with_own_gpu(options, rank).get("device")

    monkeypatch.setattr(
        workers, "usable_gpus", lambda name: (name or "torch", ["cuda:0", "cuda:1"])
    )
    for options in ({}, {"backend": "cupy"}, {"backend": "auto"}, {"device": "cuda"}):
        assert [device(options, rank) for rank in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]
    assert device({"device": "cuda:0"}, 1) == "cuda:0" and device({"backend": "numpy"}, 1) is None
    seats = {"a": ("x", "0,1"), "b": ("x", "1,0"), "c": ("y", None), "d": ("y", None)}
    assert workers.ranks_among_alike(seats) == {"a": 0, "b": 0, "c": 0, "d": 1}
    monkeypatch.setattr(workers, "usable_gpus", lambda name: None)
    assert workers.with_own_gpu({}, 0) == {}


def test_a_cluster_without_workers_says_so_and_goes_on_when_one_comes(cohort, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with quietly(), distributed.LocalCluster(n_workers=0, protocol="tcp://", **options) as cluster:
        line = [sys.executable, "-m", "gpubad", "batch", *cohort]
        line += ["--scheduler", cluster.scheduler_address]
        with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
            said = process.stderr.readline() + process.stderr.readline()
            cluster.scale(1)
            process.communicate()
    assert "has no workers" in said and process.returncode == 0


def test_a_worker_without_a_gpu_imports_no_gpu_library():
    if sys.platform == "darwin" or os.path.exists("/dev/kfd"):
        pytest.skip("this machine's GPU cannot be hidden")
    code = """
import sys, gpubad
from gpubad._cohort.workers import with_own_gpu
s = gpubad.simulate(8, 100, 4)
for options in ({}, {"backend": "auto"}):
    gpubad.detect(s.data, s.sfreq, **with_own_gpu(options, 0))
print({"torch", "cupy"} & set(sys.modules))
"""
    assert python("-c", code, env={"CUDA_VISIBLE_DEVICES": ""}).stdout == "set()\n"
