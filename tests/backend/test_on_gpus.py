"""What only a real GPU can show. The `on` fixture takes the other tests there too."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    METHODS,
    PHYSIONET,
    batch_items,
    expected_spreads,
    faulty,
    gpus,
    noise,
    python,
    quietly,
    recording,
    run,
)

import gpubad
from gpubad._backend import backend_of, to_numpy
from gpubad._backend.base import LONG_ROW
from gpubad._backend.kernels.fused import kernels_in_use
from gpubad._numerics.quantiles import iqr_and_mad

OTHER_SYSTEMS = ["biosemi128.edf", "biosemi64.bdf", "eeglab_data.set", "kit157.sqd", "openbci8.txt"]


@pytest.fixture(params=gpus(), ids=lambda be: f"{be.name}-{be.device}")
def gpu(request):
    return request.param


@pytest.fixture
def cuda(torch):
    if not torch.cuda.is_available():
        pytest.skip("needs torch on CUDA")
    return torch.cuda


def assert_alike(got, expected):
    assert got.by_criterion == expected.by_criterion
    assert got.episodes == expected.episodes and got.skipped == expected.skipped
    assert_allclose(got.badness, expected.badness, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", [*PHYSIONET, *OTHER_SYSTEMS])
@pytest.mark.parametrize("method", METHODS)
def test_real_files_get_the_verdicts_of_the_cpu(gpu, name, method):
    expected = gpubad.detect(recording(name), method=method, dtype="float64")
    got = gpubad.detect(recording(name), method=method, backend=gpu.name, device=gpu.device)
    assert got.parameters["backend"] == gpu.name
    assert_alike(got, expected)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", ["auto", "prep"])
def test_the_kernels_serve_in_both_precisions(gpu, method, dtype):
    if dtype == "float64" and not gpu.has_float64():
        pytest.skip("the device has no float64")
    s = faulty()
    got = run(s, method=method, backend=gpu.name, device=gpu.device, dtype=dtype)
    assert_alike(got, run(s, method=method, dtype="float64"))
    assert method == "auto" or kernels_in_use(gpu) == list(gpu.kernels.values())


@pytest.mark.parametrize("n", [250, 5000, 40_001, LONG_ROW + 1])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_spreads_of_rows_of_every_length(gpu, n, dtype):
    if dtype == "float64" and not gpu.has_float64():
        pytest.skip("the device has no float64")
    x = noise(2, 3, n).round(3).astype(dtype)
    there = gpu.upload(x)
    got = np.stack([*map(to_numpy, iqr_and_mad(backend_of(there, dtype), there))], axis=-1)
    assert_allclose(got, expected_spreads(x), rtol=0, atol=8 * np.finfo(dtype).eps)
    assert np.array_equal(to_numpy(there), x)


def test_blocks_that_overlap_with_their_uploads_give_the_same_bits_each_time(gpu):
    s = faulty(seconds=120)
    options = {"backend": gpu.name, "device": gpu.device, "max_memory": "2MB"}
    first = run(s, **options)
    with ThreadPoolExecutor(3) as pool:
        for again in pool.map(lambda _: run(s, **options), range(3)):
            assert np.array_equal(again.badness, first.badness)
    assert first.bads == s.bads


def test_a_repair_stays_on_the_device_and_equals_the_cpus(gpu):
    s = faulty(seconds=60)
    s.data[5, 4000:6000], s.data[12] = 0, -s.data[12]
    options = {"local": True, "restore": True, "learn": True}
    expected, x = gpubad.repair(s.data, run(s), **options), gpu.asarray(s.data)
    got = gpubad.repair(x, run(s, x), **options)
    assert gpu.holds(got) and np.array_equal(to_numpy(x), s.data.astype("f4"))
    assert_allclose(to_numpy(got), expected, rtol=0, atol=1e-3 * s.data[0].std())


def test_a_cohort_is_judged_on_the_gpu(gpu, tmp_path):
    (tmp_path / "in").mkdir()
    for seed in (0, 1):
        faulty(seed=seed).to_raw().save(tmp_path / "in" / f"{seed}_raw.fif")
    placed = ["--backend", gpu.name, "--device", "mps" if "mps" in str(gpu.device) else "cuda"]
    done = python("-m", "gpubad", "batch", tmp_path / "in", "--out", tmp_path / "out", *placed)
    assert done.returncode == 0, done.stderr
    results = [json.loads(own.read_text()) for own in (tmp_path / "out").rglob("*_raw*.json")]
    assert [own["parameters"]["backend"] for own in results] == [gpu.name] * 2


def test_dask_workers_take_the_gpu_unasked(cuda, tmp_path):
    distributed = pytest.importorskip("distributed")
    faulty().to_raw().save(source := tmp_path / "a_raw.fif")
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with quietly(), distributed.LocalCluster(**options) as cluster:
        flags = ["--out", tmp_path / "out", "--repair", "--scheduler", cluster.scheduler_address]
        done = python("-m", "gpubad", "batch", source, *flags)
    assert done.returncode == 0, done.stderr
    result = gpubad.Result.load(next((tmp_path / "out").glob("*.json")))
    assert result.bads == faulty().bads and "cuda" in result.parameters["device"].lower()


@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
@pytest.mark.parametrize("mode", ["mask", "interpolate"])
def test_the_module_never_waits_for_cuda_and_passes_gradients(torch, cuda, mode, either_path):
    s, items = batch_items()
    module = gpubad.torch.BadChannelRepair(s.sfreq, mode=mode, positions=s.positions)
    x = torch.tensor(items[:3] * 1e6, dtype=torch.float32, requires_grad=True)
    expected, there = module(x), x.detach().cuda().requires_grad_()
    module.cuda()(there)  # kernels are checked on first use, which waits
    cuda.set_sync_debug_mode("error")
    try:
        with torch.autocast("cuda"), cuda.stream(side := cuda.Stream()):
            side.wait_stream(cuda.default_stream())
            got = module(there)
    finally:
        cuda.set_sync_debug_mode("default")
    side.synchronize()
    got.sum().backward()
    expected.sum().backward()
    assert_allclose(to_numpy(got), to_numpy(expected), rtol=1e-4, atol=1e-2)
    assert_allclose(to_numpy(there.grad), x.grad, atol=1e-3)


@pytest.mark.parametrize("method", ["auto", "prep"])
def test_results_hold_with_tf32_on(torch, cuda, method, either_path):
    s = faulty()
    torch.set_float32_matmul_precision("high")
    try:
        got = run(s, method=method, backend="torch", device="cuda")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_alike(got, run(s, method=method, dtype="float64"))


@pytest.mark.parametrize("method", ["auto", "prep"])
def test_work_goes_on_when_the_card_runs_out_of_memory(gpu, method, monkeypatch):
    if "mps" in str(gpu.device):
        pytest.skip("needs CUDA")
    s, releases, room = faulty(channels=64, sfreq=500, seconds=600), [], 160 << 20
    release = type(gpu).release_memory
    release(gpu)
    monkeypatch.setattr(type(gpu), "release_memory", lambda be: releases.append(release(be)))
    limit_memory(gpu, room)
    try:
        got = run(s, method=method, backend=gpu.name, device=gpu.device, max_memory="20GB")
    finally:
        limit_memory(gpu, None)
    assert releases and got.by_criterion == run(s, method=method).by_criterion


def limit_memory(gpu, room):
    """To what the library's allocator holds now and `room` bytes more; None lifts the limit."""
    with gpu.current():
        if gpu.name == "cupy":
            pool = pytest.importorskip("cupy").get_default_memory_pool()
            pool.set_limit(size=0 if room is None else pool.total_bytes() + room)
        else:
            cuda = pytest.importorskip("torch").cuda
            share = (
                1.0 if room is None else (cuda.memory_reserved() + room) / cuda.mem_get_info()[1]
            )
            cuda.set_per_process_memory_fraction(share)
