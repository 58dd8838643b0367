"""What a device is asked to do: under a stubbed CuPy, and on torch's `meta` device."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from support import METHODS, ROOT, faulty, noise, python, run

import gpubad
from gpubad._backend import base, threads

# On short data a GPU waits for Python to launch them.
MOST_OPERATIONS = 2000


@pytest.mark.parametrize("device", ["0", "1"])
def test_every_public_call_on_the_current_cupy_device_and_on_another(device):
    pytest.importorskip("cupy")
    paths = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    env = {"PYTHONPATH": paths, "CUDA_VISIBLE_DEVICES": ""}  # or torch would find a real GPU
    done = python(Path(__file__).with_name("cupy_calls.py"), device, env=env)
    assert done.stdout, done.stderr
    outcome = json.loads(done.stdout)
    assert not outcome["failures"], "\n".join(outcome["failures"].values())
    assert not [own for own in outcome["warnings"] if "fused kernel" in own]
    again = outcome["again"]
    assert again["reads"] == 1 and outcome["total"]["streams"] == 2
    assert again["launches"] > 100 and again["library calls"] > 10
    assert again["launches"] + again["library calls"] <= 400
    assert not {"streams", "pinned buffers", "compiled"} & set(again)
    assert outcome["auto"] == ["cupy", "numpy"] and "[ctk]" in outcome["warnings"][-1]


@pytest.fixture
def counting(torch):
    from benchmarks.device_counts import counting

    return counting


def test_the_count_sees_scalars_that_are_uploaded(torch, counting):
    with counting() as counts:
        torch.asarray(0.0, device="meta")
        torch.ones(1).to("meta")
    assert counts["blocking uploads"] == 2


@pytest.mark.parametrize("method", METHODS)
def test_a_detection_hardly_waits_and_sorts_no_strided_tensor(torch, counting, method):
    x = torch.empty((32, 4000), device="meta")
    with counting() as counts:
        run(faulty(), x, method=method)
    assert 1 <= counts["reads"] <= 2 and 100 < counts["operations"] <= MOST_OPERATIONS
    assert counts["blocking uploads"] == counts["strided sorts"] == 0


def test_auto_asks_few_operations_of_a_gpu(torch, counting):
    positions = gpubad.simulate(256, 100, 2).positions
    with counting() as counts:
        gpubad.detect(torch.empty(256, 120_000, device="meta"), 1000, positions=positions)
    assert counts["operations"] <= 400


def test_a_batch_never_waits(torch, counting):
    with counting() as counts:
        gpubad.detect_batch(
            torch.empty((3, 32, 800), device="meta"), 200, positions=faulty().positions
        )
    assert counts["blocking uploads"] == counts["reads"] == 0 < counts["operations"]


@pytest.mark.parametrize("memory", [None, "600kB"])
def test_host_data_is_uploaded_once_whole_or_in_blocks(torch, monkeypatch, memory):
    from gpubad._backend.torch_backend import TorchBackend

    s, sent, upload = faulty(), [], TorchBackend.upload_filled
    monkeypatch.setenv("GPUBAD_KERNELS", "0")
    monkeypatch.setattr(
        TorchBackend, "upload_filled", lambda *args: sent.append(np.prod(args[1])) or upload(*args)
    )
    assert run(s, backend="torch", max_memory=memory).bads == [3, 9, 17, 26]
    assert sum(sent) == s.data.size


def test_a_missing_triton_is_no_failure(torch, monkeypatch):
    from gpubad._backend import torch_backend

    monkeypatch.setattr(torch_backend, "_usable_device", torch.device)
    monkeypatch.setattr(torch_backend, "find_spec", lambda name: None)
    torch_backend._has_triton.cache_clear()
    try:
        assert torch_backend.TorchBackend("cuda:0").kernels == {}
    finally:
        torch_backend._has_triton.cache_clear()


def test_triton_gets_all_formulas_but_for_a_small_stream(torch, monkeypatch):
    from gpubad._backend import torch_backend

    def job(**options):
        be = torch_backend.TorchBackend("cuda:0")
        be.tune_for((1, 256, 120_000), **options)
        return be.fewest_fused

    monkeypatch.setattr(torch_backend, "_usable_device", torch.device)
    monkeypatch.setattr(torch_backend, "_has_triton", lambda: True)
    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    assert job(eager=False) == 1
    monkeypatch.delenv("GPUBAD_KERNELS")
    assert job() == job(eager=True) == 1 < job(eager=False)


@pytest.mark.parametrize("shape", [(1, 7, 40), (7, 2, 20)])
def test_samples_are_made_ready_for_upload_on_several_threads(monkeypatch, shape):
    monkeypatch.setenv("GPUBAD_THREADS", "3")
    monkeypatch.setattr(base, "_CENTRED_BY_A_THREAD", 50)
    x, out, tasks = noise(*shape) + 1e6, np.zeros(shape, "f4"), []
    together = threads._side_by_side
    monkeypatch.setattr(threads, "_side_by_side", lambda own: tasks.extend(own) or together(own))
    base.centre_into(x, x[..., :1], out)
    assert len(tasks) == 3 and np.array_equal(out, (x - x[..., :1]).astype("f4"))
