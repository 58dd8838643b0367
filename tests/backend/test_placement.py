"""Choosing a backend, moving data, and sharing the cores."""

import threading

import array_api_strict as strict
import numpy as np
import pytest
import threadpoolctl
from support import METHODS, faulty, gpus, run

import gpubad
from gpubad._backend import Backend, choose_backend, computable, threads

without_gpu = pytest.mark.skipif(bool(gpus()), reason="this machine has a GPU")


@pytest.mark.parametrize("method", METHODS)
def test_transfers_do_not_grow_with_length_channels_or_blocks(monkeypatch, method):
    """Reading a value from `device1` in any other way than `to_host` fails or is counted too."""
    counts = []
    array_type = type(strict.asarray(0))
    for owner, name in [
        (Backend, "to_host"),
        *((array_type, f"__{n}__") for n in ("bool", "int", "float", "index")),
    ]:
        original = getattr(owner, name)

        def counted(*args, original=original):
            counts[-1] += 1
            return original(*args)

        monkeypatch.setattr(owner, name, counted)
    for channels, seconds, memory in [
        (32, 11, None),
        (32, 31, None),
        (48, 11, None),
        (32, 31, "2MB"),
    ]:
        s = faulty(channels=channels, seconds=seconds)
        counts.append(0)
        run(
            s,
            strict.asarray(s.data, device=strict.Device("device1")),
            method=method,
            max_memory=memory,
        )
    assert len(set(counts)) == 1 and counts[0] > 0, counts


@pytest.mark.parametrize("method", ["auto", "relax", "basic"])
def test_batch_never_reads_a_value_back(torch, method):
    """Tensors on the meta device have no values to read."""
    s = faulty()
    x = torch.empty((3, 32, 1000), device="meta")
    mask = gpubad.detect_batch(x, s.sfreq, positions=s.positions, method=method, max_memory="1MB")
    assert (mask.device.type, mask.shape, mask.dtype) == ("meta", (3, 32), torch.bool)


def test_cpu_tensors_take_the_tuned_path_without_a_copy(torch):
    x = torch.zeros(2, 5, requires_grad=True)
    assert computable(x).ctypes.data == x.data_ptr()
    assert choose_backend(computable(x)).name == "numpy"


def test_host_data_streams_to_another_backend(torch, monkeypatch):
    monkeypatch.setenv("GPUBAD_KERNELS", "0")
    result = run(faulty(), method="prep", backend="torch", max_memory="1MB")
    assert result.parameters["backend"] == "torch"
    assert result.by_criterion == run(faulty(), method="prep").by_criterion


@without_gpu
@pytest.mark.parametrize(
    "options", [{"backend": "cupy"}, {"device": "cuda"}, {"backend": "torch", "device": "cuda:0"}]
)
def test_missing_gpu_names_the_fix(options):
    with pytest.raises((RuntimeError, ImportError), match="backend='auto'"):
        run(faulty(), **options)


@without_gpu
def test_auto_backend_falls_back_to_the_cpu():
    assert run(faulty(), backend="auto").parameters["device"] == "cpu"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "nunpy"}, "Did you mean 'numpy'"),
        ({"backend": "numpy", "device": "cuda"}, "NumPy cannot"),
        ({"dtype": "int8"}, "float32"),
    ],
)
def test_wrong_placement(options, message):
    with pytest.raises(ValueError, match=message):
        run(faulty(), **options)


def test_float64_on_a_device_without_it():
    x = strict.asarray(np.ones((4, 99), "f4"), device=strict.Device("no_float64"))
    with pytest.raises(ValueError, match="no float64"):
        gpubad.detect(x, 100, dtype=np.float64)


def test_threads_share_the_cores_and_leave_nothing_behind(monkeypatch):
    def blas():
        return [library.num_threads for library in threads._blas().lib_controllers]

    monkeypatch.setenv("GPUBAD_THREADS", "2")
    meeting, before = threading.Barrier(2, timeout=30), blas()
    with threads.thread_pool():
        seen = list(threads.ordered_map(lambda item: (item, meeting.wait() * 0, blas()), range(4)))
    assert seen == [(item, 0, [1] * len(before)) for item in range(4)]
    assert blas() == before
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("gpubad")]


def test_a_users_thread_limit_is_respected(monkeypatch):
    monkeypatch.delenv("GPUBAD_THREADS", raising=False)
    with threadpoolctl.threadpool_limits(1), threads.thread_pool():
        assert set(threads.ordered_map(lambda _: threading.get_ident(), range(4))) == {
            threading.get_ident()
        }
