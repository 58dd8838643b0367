"""The default budget heeds every limit on the process, and the allocator stays the caller's."""

import platform
import tracemalloc

import numpy as np
import pytest
from support import python, quietly, sim

import gpubad
from gpubad._backend import backend_of, buffers, memory
from gpubad._engine.budget import Budget

MB = 10**6
GROUPS = {
    "a container": ("0::/", {"memory.max": 900 * MB, "memory.current": 200 * MB}, 700),
    "file cache does not count": (
        "0::/",
        {
            "memory.max": 900 * MB,
            "memory.current": 800 * MB,
            "memory.stat": f"anon {300 * MB}\nactive_file {100 * MB}\ninactive_file {400 * MB}",
        },
        600,
    ),
    "a job's limit, above the step's group": (
        "0::/job/step",
        {
            "job/step/memory.max": "max",
            "job/step/memory.current": 50 * MB,
            "job/memory.max": 500 * MB,
            "job/memory.current": 100 * MB,
        },
        400,
    ),
    "version 1, whose own group is mounted as the root": (
        "3:cpu:/other\n2:memory:/docker/abc",
        {"memory/memory.limit_in_bytes": 400 * MB, "memory/memory.usage_in_bytes": 100 * MB},
        300,
    ),
    "over its limit": ("0::/", {"memory.max": 100 * MB, "memory.current": 101 * MB}, 0),
}


@pytest.mark.parametrize("case", GROUPS)
def test_a_control_group_limits_the_budget(tmp_path, monkeypatch, case):
    membership, files, left = GROUPS[case]
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.free_on_host() == left * MB
    be = backend_of(None)
    assert Budget(be).block == Budget(be, max(1, left * MB // 2)).block
    assert gpubad.detect(sim(faults={3: "flat"}).data, 200).bads == [3]


def test_a_dask_worker_survives_a_recording_of_half_its_limit(tmp_path):
    distributed = pytest.importorskip("distributed")
    s = sim(64, 100, 60, {3: "flat"})
    np.save(tmp_path / "long.npy", np.tile(s.data.astype(np.float32), 195))  # 300 MB

    def work(path):
        return gpubad.detect(path, 1000, method="prep", progress=False).by_criterion["flat"]

    options = {"n_workers": 1, "threads_per_worker": 1, "memory_limit": "700MB"}
    options |= {"host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    with (
        quietly(),
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert 0 < client.submit(memory.free_on_host).result() < 560 * MB
        assert client.submit(work, tmp_path / "long.npy").result() == [3]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="glibc's allocator")
def test_what_the_program_frees_goes_back_to_the_system():
    code = """
import numpy as np, psutil
from gpubad import detect
detect(np.random.default_rng(0).normal(size=(8, 1000)), 100)
before, large, small = psutil.Process().memory_info().rss, [], []
for _ in range(10):
    large.append(np.ones(20 << 17))
    small.append(np.ones(1 << 16))
del large
print((psutil.Process().memory_info().rss - before) >> 20)
"""
    done = python("-c", code)
    assert int(done.stdout) < 50, done.stderr


def test_a_buffer_is_used_again_only_when_its_last_view_is_gone(monkeypatch):
    own, shape, kind = buffers.Buffers(), (300, 1000), np.dtype("f4")
    first = own.empty(shape, kind)
    address, view = first.ctypes.data, first[5:].T[::2]
    del first
    second = own.empty(shape, kind)
    assert not np.shares_memory(second, view) and address % 64 == 0
    del view
    assert own.empty((299, 1001), kind).ctypes.data == address

    monkeypatch.setattr(buffers, "_MOST_IDLE", 4 << 20)
    tracemalloc.start()
    many = [own.empty((count, 1000), kind) for count in range(100, 500, 10)]
    held = tracemalloc.get_traced_memory()[0]
    many.clear()
    idle = tracemalloc.get_traced_memory()[0]
    own.release()
    assert tracemalloc.get_traced_memory()[0] < 1e5 < idle < 5e6 < held / 8
    tracemalloc.stop()
