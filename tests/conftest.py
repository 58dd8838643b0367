"""The `on` fixture runs a test on every backend and device that this machine has."""

import gc
import os
import sys
from dataclasses import dataclass
from unittest import mock

import array_api_strict as strict
import hypothesis
import mne
import mne.epochs  # MNE imports lazily, which tests of memory would count
import mne.io.base
import numpy as np
import pytest
import threadpoolctl

from gpubad._backend import Backend, available_backends, backend_of
from gpubad._backend.kernels.cpu import payback
from gpubad._cohort import workers
from gpubad._cohort.task import process
from gpubad._repair import weights

os.environ["MPLBACKEND"] = "Agg"
mne.set_log_level("error")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=12, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries' million objects would be searched for garbage again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def _one_thread_for_each_worker():
    """Parallel test workers, and the processes that they start, would fight over the cores. Tests
    of threading set their own count."""
    shares_cores = "PYTEST_XDIST_WORKER" in os.environ
    if shares_cores:
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with threadpoolctl.threadpool_limits(1 if shares_cores else None):
        yield


@pytest.fixture(scope="session", autouse=True)
def _each_field_is_mapped_once():
    """MNE takes seconds for the weights of a helmet, which many repairs of one recording share."""
    known, solve = {}, weights._through_mne

    def shared(info, targets, origin):
        geometry = [info[own] for own in ("chs", "dig", "dev_head_t", "projs", "comps")]
        key = mne.utils.object_hash([geometry, targets, origin])
        if key not in known:
            known[key] = solve(info, targets, origin)
        return known[key].copy()

    with mock.patch.object(weights, "_through_mne", shared):
        yield


@pytest.fixture(autouse=True)
def _kernels_as_in_a_new_process(monkeypatch):
    """Or what earlier tests have judged would make this one compile kernels for tiny data."""
    monkeypatch.setattr(payback, "_samples_seen", 0)


@dataclass
class Place:
    name: str
    be: Backend
    #: With False, GPUBAD_KERNELS=0: on a CPU tensor, that is the code that a GPU runs.
    kernels: bool = True

    def __call__(self, values):
        """`values` as this backend's array."""
        host = np.array(values)
        if host.dtype == np.float64 and not self.be.has_float64():
            host = host.astype(np.float32)
        return self.be.upload(host)


def _places():
    yield Place("numpy", backend_of(np.zeros(1)))
    yield Place("numpy-portable", backend_of(np.zeros(1)), kernels=False)
    for device in ("device1", "no_float64"):
        yield Place(f"strict-{device}", Backend(strict, strict.Device(device)))
    for library, be in available_backends():
        if library != "numpy" and not isinstance(be, str):
            yield Place(f"{library}-{be.device}", be, kernels=str(be.device) != "cpu")


@pytest.fixture(params=list(_places()), ids=lambda place: place.name)
def on(request, monkeypatch):
    monkeypatch.setenv("GPUBAD_KERNELS", str(int(request.param.kernels)))
    return request.param


@pytest.fixture(params=["0", "1"], ids=["portable", "kernel"])
def either_path(request, monkeypatch):
    monkeypatch.setenv("GPUBAD_KERNELS", request.param)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def batch_in_this_process(monkeypatch):
    """Starting a worker takes longer than most of these batches."""

    def run(sittings, options, jobs, repairs):
        return ((own, process(own, options, repairs)) for own in sittings)

    monkeypatch.setattr(workers, "run_locally", run)
